"""What goes over the wire. These models define what is valid, and feed the OpenAPI document."""
