import axios from "axios";

const headers = { Authorization: `Bearer ${process.env.API_KEY}` };
const reply = await axios.post(process.argv[2], "ping", { headers, responseType: "text" });
console.log(reply.data);
