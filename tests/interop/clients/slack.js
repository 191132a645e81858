// Posts its own token as a message, once with the client's token and once with one for the call.
import { WebClient } from "@slack/web-api";

const token = process.env.SLACK_BOT_TOKEN;
const slack = new WebClient(token, { retryConfig: { retries: 0 } });
for (const more of [{}, { token }]) {
  const { text, had_field } = await slack.chat.postMessage({ channel: "C1", text: token, ...more });
  console.log(text, had_field);
}
