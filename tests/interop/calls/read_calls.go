// For each body on standard input, in base64, prints the calls that Go's parser finds in it.
package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"log"
	"os"
)

// Go matches a struct's fields in any case.
type message struct {
	Method string
	Params json.RawMessage
}

type params struct {
	Name      string
	Arguments struct{ Space any }
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		body, err := base64.StdEncoding.DecodeString(lines.Text())
		must(err)
		if !bytes.HasPrefix(bytes.TrimSpace(body), []byte("[")) {
			body = []byte("[" + string(body) + "]")
		}
		var messages []message
		must(json.Unmarshal(body, &messages))
		calls := [][]any{}
		for _, each := range messages {
			if each.Method == "tools/call" {
				var call params
				must(json.Unmarshal(each.Params, &call))
				calls = append(calls, []any{call.Name, call.Arguments.Space})
			}
		}
		must(json.NewEncoder(os.Stdout).Encode(calls))
	}
}
