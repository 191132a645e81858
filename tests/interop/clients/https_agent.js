// An agent of its own makes Node ignore the proxy variables.
import { Agent, request } from "node:https";

const options = { method: "POST", agent: new Agent(), headers: { Authorization: `Bearer ${process.env.API_KEY}` } };
request(process.argv[2], options, (reply) => reply.pipe(process.stdout)).end("ping");
