# The calling domain: the report job's sidecar, and the token service that vouches for the job.
servers:
  wiki:
    issuer: http://wiki:8696
    insecure_http: true
    client_id: report
    private_key: {file: /keys/wiki/report.pem}
  chat:
    issuer: http://chat:8696
    insecure_http: true
    client_id: wiki-at-chat
    private_key: {file: /keys/wiki/report.pem}

outbound:
  routes:
    - name: chat
      upstream: http://chat:8694
      insecure_http: true
      profile: txn-chain
      local: wiki
      remote: chat
      resource: http://chat:8694
      scope: chat.read
      subject:
        self_signed: {server: wiki, trust_domain: wiki.example, sub: report, scope: chat.read}

token_service:
  issuer: http://wiki:8696
  insecure_http: true
  signing_keys: [{file: /keys/wiki/signing.pem}]
  clients:
    report: {public_keys: {file: /keys/public/wiki-report.json}}
  transactions:
    trust_domain: wiki.example
    clients: [report]
    self_signed:
      report: {subjects: [report], scope: chat.read}
  grants_to:
    - server: chat
      clients: {report: wiki-at-chat}
      subject: {claim: sub}
      scope: chat.read
      resources: [http://chat:8694]

admin:
