// For each body on standard input, in base64, prints the calls that Node's parser finds in it.
import { readFileSync } from "node:fs";

for (const line of readFileSync(0, "utf8").trim().split("\n")) {
  const messages = [JSON.parse(Buffer.from(line, "base64").toString())].flat();
  const calls = messages.filter((message) => message.method === "tools/call");
  console.log(JSON.stringify(calls.map(({ params }) => [params.name, params.arguments?.space ?? null])));
}
