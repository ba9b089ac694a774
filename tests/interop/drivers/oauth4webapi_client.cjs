// Finds the API's server, gets tokens there and calls the API, all by oauth4webapi.
// Prints what the library made of each answer.
const oauth = require("oauth4webapi");

const { api, secret } = JSON.parse(process.argv[2]);
const insecure = { [oauth.allowInsecureRequests]: true };
const client = { client_id: "wiki" };

async function describe(resource) {
  const response = await oauth.resourceDiscoveryRequest(new URL(resource), insecure);
  return oauth.processResourceDiscoveryResponse(new URL(resource), response);
}

async function getToken(server, resource, DPoP) {
  const response = await oauth.clientCredentialsGrantRequest(
    server,
    client,
    oauth.ClientSecretBasic(secret),
    { resource, scope: "chat.read" },
    { ...insecure, DPoP },
  );
  return (await oauth.processClientCredentialsResponse(server, client, response)).access_token;
}

async function call(path, token, DPoP) {
  const [url, options] = [new URL(path, api), { ...insecure, DPoP }];
  try {
    const response = await oauth.protectedResourceRequest(token, "GET", url, undefined, null, options);
    return { status: response.status, workload: await response.json() };
  } catch (error) {
    if (!(error instanceof oauth.WWWAuthenticateChallengeError)) throw error;
    const { status, cause: challenges, response } = error;
    return { status, challenges, retry: oauth.isDPoPNonceError(error), body: await response.json() };
  }
}

async function main() {
  const metadata = await describe(api);
  const issuer = new URL(metadata.authorization_servers[0]);
  const server = await oauth.processDiscoveryResponse(issuer, await oauth.discoveryRequest(issuer, insecure));
  const newKey = async (alg) => oauth.DPoP(client, await oauth.generateKeyPair(alg));
  const seen = { metadata };
  for (const alg of ["ES256", "PS256", "Ed25519"]) {
    const key = await newKey(alg);
    const token = await getToken(server, api, key);
    seen[alg] = [await call("/", token, key), await call("/?page=2", token, key)];
  }
  const key = await newKey("ES256");
  const token = await getToken(server, api, key);
  for (const path of ["scope", "level", "claims"]) seen[path] = await call(`/${path}`, token, key);
  seen.without_proof = await call("/", token);
  seen.another_key = await call("/scope", token, await newKey("ES256"));
  console.log(JSON.stringify(seen));
}

main();
