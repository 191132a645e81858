const headers = { Authorization: `Bearer ${process.env.API_KEY}` };
const reply = await fetch(process.argv[2], { method: "POST", body: "ping", headers });
if (!reply.ok) throw new Error(`status ${reply.status}`);
console.log(await reply.text());
