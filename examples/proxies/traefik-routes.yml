# The application listens on 9000, and Allotment on 8000. Set ALLOTMENT_KEY to a decide key.
# Traefik itself sets X-Real-Ip to the address of the caller.
http:
  routers:
    application:
      rule: PathPrefix(`/`)
      middlewares: [add-key, admit, drop-key]
      service: application
  middlewares:
    add-key:
      headers:
        customRequestHeaders:
          Allotment-Key: '{{ env "ALLOTMENT_KEY" }}'
    admit:
      forwardAuth:
        address: http://127.0.0.1:8000/v1/allocators/api/admit
        authRequestHeaders: [Allotment-Key, X-Real-Ip]
        authResponseHeaders: [Allotment-Id]
    drop-key:
      headers:
        customRequestHeaders:
          Allotment-Key: ""
  services:
    application:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
