// oidc-provider on loopback. It issues JWT access tokens, and opaque ones for /opaque resources.
const { generateKeyPairSync } = require("node:crypto");
const { default: Provider } = require("oidc-provider");

const { url, clients } = JSON.parse(process.argv[2]);
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

new Provider(url, {
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  clients: clients.map((client) => ({ redirect_uris: [], response_types: [], ...client })),
  ttl: { ClientCredentials: 600 },
  enabledJWA: { dPoPSigningAlgValues: ["ES256", "PS256", "Ed25519"] },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    introspection: { enabled: true, allowedPolicy: () => true },
    revocation: { enabled: true },
    dPoP: { enabled: true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_, resource) => ({
        scope: "chat.read chat.write",
        accessTokenFormat: resource.endsWith("/opaque") ? "opaque" : "jwt",
      }),
    },
  },
}).listen(new URL(url).port, "127.0.0.1");
