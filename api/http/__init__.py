"""What every route shares: access, errors, bodies on the wire, metrics and the OpenAPI document."""
