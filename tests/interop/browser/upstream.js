// Stands in for every host that takes an API key. It has no OAuth metadata.
import { readFileSync } from "node:fs";
import { createServer } from "node:https";

const [cert, key] = process.argv.slice(2).map((path) => readFileSync(path));

const server = createServer({ cert, key }, (request, response) => {
  const { authorization } = request.headers;
  response.statusCode = request.url.includes("/.well-known/") ? 404 : authorization ? 200 : 401;
  // Backwards, since the proxy scrubs an echo of the secret.
  response.end([...(authorization ?? "")].reverse().join(""));
}).listen(0, "127.0.0.1", () => console.error(`listening on ${server.address().port}`));
