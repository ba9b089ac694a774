# The called domain: the token service that redeems the wiki's grants, and the API's guard.
servers:
  wiki: {issuer: http://wiki:8696, insecure_http: true}
  chat: {issuer: http://chat:8696, insecure_http: true}

token_service:
  issuer: http://chat:8696
  insecure_http: true
  signing_keys: [{file: /keys/chat/signing.pem}]
  clients:
    wiki-at-chat: {public_keys: {file: /keys/public/wiki-report.json}}
  grants_from:
    - server: wiki
      clients: [wiki-at-chat]
      scope: chat.read
      resources: [http://chat:8694]

inbound:
  public_url: http://chat:8694
  routes:
    - name: api
      upstream: http://127.0.0.1:3000
      issuers: [chat]
      audience: http://chat:8694
      scope: chat.read
      dpop: always
      claim_headers: {X-User: sub}

admin:
