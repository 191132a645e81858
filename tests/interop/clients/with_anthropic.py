from anthropic import Anthropic

client = Anthropic(max_retries=0)
messages = [{"role": "user", "content": "one two three"}]
with client.messages.stream(model="interop", max_tokens=16, messages=messages) as stream:
    for text in stream.text_stream:
        print(text)
        client.models.list()  # The server holds the next word back until this call.
    print(stream.get_final_message().stop_reason)
