# Three nodes on this machine. `docker compose up` prints the link to the admin page.

x-container: &container
  build:
    context: .
    args: [BUILD_IMAGE]
  read_only: true
  # The executable unpacks its CRC addon here, and loads it.
  tmpfs: ["/tmp:exec,mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *container
  depends_on:
    init: { condition: service_completed_successfully }
  restart: unless-stopped
  stop_grace_period: 30s

services:
  # Makes the keys on the first run. It alone sees all three volumes.
  init:
    <<: *container
    command: init /cluster --if-absent --json --node a=a --node b=b --node c=c
    volumes: ["a:/cluster/a", "b:/cluster/b", "c:/cluster/c"]
    network_mode: none
    healthcheck: { disable: true }

  a:
    <<: *node
    volumes: ["a:/node"]
    ports: ["127.0.0.1:7400:7400"]
    environment:
      TIGERCHAT_ADMIN_URL: http://127.0.0.1:7400
      TIGERCHAT_LOG_FORMAT: text

  b:
    <<: *node
    volumes: ["b:/node"]
    ports: ["127.0.0.1:7410:7400"]
    environment:
      TIGERCHAT_ADMIN_URL: http://127.0.0.1:7410
      TIGERCHAT_LOG_FORMAT: text

  c:
    <<: *node
    volumes: ["c:/node"]
    ports: ["127.0.0.1:7420:7400"]
    environment:
      TIGERCHAT_ADMIN_URL: http://127.0.0.1:7420
      TIGERCHAT_LOG_FORMAT: text

volumes:
  a:
  b:
  c:
