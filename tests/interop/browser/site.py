"""The credlane behind the pages."""

import json

import httpx

from harness.api import Api, through_proxy

SCOPE_IDS = {"org": "acme", "workspace": "research"}


class Site(Api):
    """The sidecar of acme's agent `scout`: its pages, its API and its proxy."""

    def __init__(self, credlane, serving):
        super().__init__(credlane, serving)
        self.stop = serving.process.stop
        self._sidecar = credlane, serving

    def create(self, route, **body):
        return self.post(f"/v1/{route}", **body)

    def store(self, scope, service, sharing_mode, **more):
        """The credential's value is its name and `-key`."""
        name = more.pop("name", f"{scope}-{service}")
        body = {"name": name, "service": service, "sharing_mode": sharing_mode, "value": f"{name}-key"}
        self.create("scoped-credentials", scope=scope, scope_id=SCOPE_IDS[scope], **body, **more)

    def request(self, url, **options):
        with through_proxy(*self._sidecar) as agent:
            return agent.post(url, **options)

    def sends(self, url, **options):
        """The Authorization header that reaches the upstream, or the code of the refusal."""
        try:
            reply = self.request(url, **options)
        except httpx.ProxyError as refused:
            return str(refused).removeprefix("403 credlane ")
        return reply.headers.get("credlane-error") or reply.text[::-1]

    def user_at(self, mcp):
        """Whom the MCP server takes the agent for."""
        call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "whoami"}}
        reply = self.request(mcp, json=call, headers={"accept": "application/json, text/event-stream"})
        assert reply.status_code == 200, reply.text
        return json.loads(reply.text.partition("data:")[2])["result"]["content"][0]["text"]
