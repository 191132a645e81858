from openai import OpenAI

client = OpenAI(max_retries=0)
messages = [{"role": "user", "content": "one two three"}]
for chunk in client.chat.completions.create(model="interop", messages=messages, stream=True):
    print(chunk.choices[0].delta.content)
    client.models.list()  # The server holds the next word back until this call.
