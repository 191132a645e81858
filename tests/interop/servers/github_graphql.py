"""Enough of GitHub's API for `gh issue`, on graphql-core. `{ done }` lists the mutations so far."""

import json
import os

from graphql import build_schema, graphql_sync

SCHEMA = build_schema("""
    type Query { repository(owner: String!, name: String!): Repository, done: [String] }
    type Repository { hasIssuesEnabled: Boolean, issueOrPullRequest(number: Int!): Item }
    union Item = Issue | PullRequest
    type Issue { id: ID, number: Int, title: String, state: String, url: String, stateReason: String }
    type PullRequest { id: ID, number: Int, title: String, state: String, url: String }
    input AddCommentInput { subjectId: ID, body: String }
    input CloseIssueInput { issueId: ID, stateReason: String }
    input DeleteIssueInput { issueId: ID }
    type Edge { node: Issue }
    type Payload { issue: Issue, commentEdge: Edge, repository: Issue }
    type Mutation {
        addComment(input: AddCommentInput!): Payload
        closeIssue(input: CloseIssueInput!): Payload
        deleteIssue(input: DeleteIssueInput!): Payload
    }
""")
ISSUE = {"__typename": "Issue", "id": "I_1", "number": 1, "title": "A", "state": "OPEN", "url": "https://a/1"}
done = []


def mutate(info, **_):
    done.append(info.field_name)
    return {"issue": ISSUE, "commentEdge": {"node": ISSUE}}


ROOT = {"repository": {"hasIssuesEnabled": True, "issueOrPullRequest": ISSUE}, "done": done}
ROOT |= dict.fromkeys(SCHEMA.mutation_type.fields, mutate)


async def app(scope, receive, send):
    if scope["type"] != "http":
        return
    body, more = b"", True
    while more:
        message = await receive()
        body, more = body + message.get("body", b""), message.get("more_body")
    status, reply = 401, {"message": "Bad credentials"}
    if dict(scope["headers"]).get(b"authorization") == f"Bearer {os.environ['KEY']}".encode():
        asked = json.loads(body)
        result = graphql_sync(SCHEMA, asked["query"], ROOT, variable_values=asked.get("variables"))
        status, reply = 200, result.formatted
    headers = [(b"content-type", b"application/json")]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": json.dumps(reply).encode()})
