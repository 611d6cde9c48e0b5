# A cell of three on one machine, with the fileset `data` on all of them:
#
#   docker compose up --build
#   mount -t nfs4 172.28.49.11:/example/data /mnt

x-server: &server
  build: .
  image: glamour
  init: true
  cap_drop: [ALL]
  stop_grace_period: 30s

services:
  a:
    <<: *server
    command: [--name=a, --listen=172.28.49.11, --cell=example, --allow=172.28.49.0/24]
    environment: { INVITE: /invitations/b /invitations/c }
    networks: { cell: { ipv4_address: 172.28.49.11 } }
    volumes: [state-a:/var/lib/glamour, invitations:/invitations]
  b:
    <<: *server
    command: [--name=b, --listen=172.28.49.12]
    environment: { JOIN_FILE: /invitations/b }
    networks: { cell: { ipv4_address: 172.28.49.12 } }
    volumes: [state-b:/var/lib/glamour, invitations:/invitations]
  c:
    <<: *server
    command: [--name=c, --listen=172.28.49.13]
    environment: { JOIN_FILE: /invitations/c }
    networks: { cell: { ipv4_address: 172.28.49.13 } }
    volumes: [state-c:/var/lib/glamour, invitations:/invitations]

networks:
  cell:
    ipam: { config: [{ subnet: 172.28.49.0/24 }] }

# Compose takes a name of one letter for a drive.
volumes: { state-a: {}, state-b: {}, state-c: {}, invitations: {} }
