# Ottergate with its own TLS. It reads config/ottergate.toml: see docs/deployment.md.
services:
  ottergate:
    build:
      context: .
      dockerfile: deploy/Dockerfile
    image: ottergate
    restart: unless-stopped
    ports:
      - "443:8443"
      - "80:8080"
    environment:
      OTTERGATE_LISTEN: 0.0.0.0:8443
      OTTERGATE_TLS_HTTP_LISTEN: 0.0.0.0:8080
    volumes:
      - ./config:/etc/ottergate:ro
      - data:/var/lib/ottergate
    # A worker's children are left to process 1 to reap.
    init: true
    # Writes that have begun are finished first.
    stop_grace_period: 330s
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    pids_limit: 4096

volumes:
  data:
