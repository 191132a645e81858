// Prints each notice that the Standard Webhooks library accepts, with the key in the file `key`.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { Webhook } from "standardwebhooks";

const server = createServer(async (request, response) => {
  const notice = new Webhook(readFileSync("key", "utf8").trim()).verify(await text(request), request.headers);
  console.error(`${notice.type} ${notice.data.approval_url}`);
  response.end();
}).listen(0, "127.0.0.1", () => console.error(`listening on ${server.address().port}`));
