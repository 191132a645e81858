import { once } from "node:events";

import WebSocket from "ws";

const socket = new WebSocket(process.argv[2], "shout", { headers: { Authorization: `Bearer ${process.env.API_KEY}` } });
const closed = once(socket, "close");
await once(socket, "open");
for (const message of ["text", Buffer.from("bytes")]) {
  socket.send(message);
  console.log(String((await once(socket, "message"))[0]));
}
console.log((await closed).join(" "));
