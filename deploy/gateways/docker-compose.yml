# Three gateways, PostgreSQL and an S3 server behind HAProxy: see docs/gateways.md. On one machine
# this shows how the parts fit. To outlast a machine, the two engines must be elsewhere.
#
# Put the four variables below in .env. Put a certificate for the host and *.HOST, with its key, in
# wiki.pem, which the haproxy image's own user must be able to read. Once it is up, this prints the
# operator's link to sign in with:
#   docker compose exec gateway ottergate user invite ann@example.com
services:
  gateway:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    image: ottergate
    deploy:
      replicas: 3
    restart: unless-stopped
    depends_on: [postgres, s3]
    environment:
      OTTERGATE_PUBLIC_URL: ${PUBLIC_URL:?}
      OTTERGATE_AUTH_OPERATORS: ${OPERATOR:?}
      OTTERGATE_AUTH_PASSKEYS: "true"
      OTTERGATE_AUTH_ALLOW_INVITED: "true"
      OTTERGATE_TRUSTED_PROXIES: 172.29.0.0/24
      OTTERGATE_DATABASE_URL: postgres://ottergate@postgres/ottergate?sslmode=disable
      OTTERGATE_DATABASE_PASSWORD: ${DATABASE_PASSWORD:?}
      OTTERGATE_STORAGE_URL: s3://wikis
      OTTERGATE_STORAGE_ENDPOINT: http://s3:9000
      AWS_ACCESS_KEY_ID: ottergate
      AWS_SECRET_ACCESS_KEY: ${STORAGE_SECRET:?}
    # A worker's children are left to process 1 to reap.
    init: true
    # Writes that have begun are finished first.
    stop_grace_period: 330s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    pids_limit: 4096

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: ottergate
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?}
    volumes: ["database:/var/lib/postgresql/data"]

  # MinIO flushes an object to disk before it answers. Each folder of /data is a bucket.
  s3:
    image: minio/minio:RELEASE.2025-01-20T14-49-07Z
    restart: unless-stopped
    entrypoint: [sh, -c, "mkdir -p /data/wikis && exec minio server --address :9000 /data"]
    environment:
      MINIO_ROOT_USER: ottergate
      MINIO_ROOT_PASSWORD: ${STORAGE_SECRET:?}
      MINIO_BROWSER: "off"
      MINIO_UPDATE: "off"
    volumes: ["objects:/data"]

  haproxy:
    image: haproxy:lts
    restart: unless-stopped
    ports: ["443:8443"]
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
      - ./wiki.pem:/usr/local/etc/haproxy/wiki.pem:ro

networks:
  default:
    ipam:
      config:
        - subnet: 172.29.0.0/24

volumes:
  database:
  objects:
