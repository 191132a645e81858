# Well-known MCP servers. `service` names the credential that each uses; policy/services.yaml has its form.

- id: atlassian
  name: Atlassian
  service: atlassian
  url: https://mcp.atlassian.com/v2/mcp
  description: Jira issues and Confluence pages
  former_urls: [https://mcp.atlassian.com/v1/mcp]
  username: With a personal API token, its owner's email address. Leave it empty for a service account's key.
- { id: cloudflare, name: Cloudflare, service: cloudflare, url: "https://mcp.cloudflare.com/mcp", description: "Zones, Workers and the rest of the API" }
- { id: context7, name: Context7, service: context7, url: "https://mcp.context7.com/mcp", description: Current documentation for libraries }
- { id: github, name: GitHub, service: github, url: "https://api.githubcopilot.com/mcp/", description: "Repositories, issues and pull requests", scopes: [repo, "read:org", "read:user"] }
- { id: huggingface, name: Hugging Face, service: huggingface, url: "https://huggingface.co/mcp", description: "Models, data sets and Spaces" }
- { id: linear, name: Linear, service: linear, url: "https://mcp.linear.app/mcp", description: "Issues, projects and cycles" }
- { id: microsoft-learn, name: Microsoft Learn, service: microsoft-learn, url: "https://learn.microsoft.com/api/mcp", description: Microsoft's documentation, open: true }
- { id: notion, name: Notion, service: notion, url: "https://mcp.notion.com/mcp", description: Pages and databases }
- { id: sentry, name: Sentry, service: sentry, url: "https://mcp.sentry.dev/mcp", description: Errors and traces }
- { id: slack, name: Slack, service: slack, url: "https://mcp.slack.com/mcp", description: Messages and channels }
- { id: stripe, name: Stripe, service: stripe, url: "https://mcp.stripe.com", description: "Customers, payments and invoices" }
- { id: supabase, name: Supabase, service: supabase, url: "https://mcp.supabase.com/mcp", description: Projects and their databases }
