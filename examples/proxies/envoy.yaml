# This file has not been run: see docs/guides/proxies.md.
# It listens on 8080, the application on 9000, and Allotment on 8000.
# Envoy passes the caller's Host on, so Allotment needs keys, or that name in --allowed-hosts.
static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: 8080}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: application
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: application
                      domains: ["*"]
                      routes: [{match: {prefix: /}, route: {cluster: application}}]
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      status_on_error: {code: ServiceUnavailable}
                      http_service:
                        server_uri: {uri: "http://allotment", cluster: allotment, timeout: 10s}
                        path_prefix: /v1/allocators/api/admit
                        authorization_request:
                          headers_to_add:
                            - {key: Allotment-Key, value: PUT-A-DECIDE-KEY-HERE}
                            - {key: X-Real-Ip, value: "%DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT%"}
                        authorization_response:
                          allowed_upstream_headers: {patterns: [{exact: allotment-id}]}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: allotment
      load_assignment:
        cluster_name: allotment
        endpoints:
          - lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8000}}}}]
    - name: application
      load_assignment:
        cluster_name: application
        endpoints:
          - lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9000}}}}]
