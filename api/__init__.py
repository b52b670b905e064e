"""The HTTP interface. `server` runs workers, `app` builds one, and `gate` sees every call first."""
