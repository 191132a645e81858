//! A tour of credlane that needs no network and no account: `cargo run --example tour`.

mod stand_ins;

use std::path::Path;
use std::process::{ExitCode, Stdio};

use anyhow::{Context, ensure};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

use self::stand_ins::StandIns;

const RULES: &str = include_str!("../../config/three-models.yaml");

/// Given arguments, this program is credlane itself, which is how the tour starts it.
fn main() -> anyhow::Result<ExitCode> {
    if std::env::args().len() > 1 {
        return Ok(credlane::main());
    }
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    tokio::runtime::Runtime::new()?.block_on(tour(tempfile::tempdir()?.path()))?;
    Ok(ExitCode::SUCCESS)
}

async fn tour(folder: &Path) -> anyhow::Result<()> {
    let world = StandIns::start(folder).await?;
    let login = &world.login;
    std::fs::write(
        folder.join("credlane.yaml"),
        format!("{RULES}{}", world.egress()),
    )?;
    println!("The rules, with stand-ins on loopback for each service:\n\n{RULES}");

    let mut serve = credlane(folder, "serve --audit-log off --log-format json")?
        .stderr(Stdio::piped())
        .spawn()?;
    let (mut log, mut ready) = (
        BufReader::new(serve.stderr.take().context("no log")?).lines(),
        serde_json::Value::Null,
    );
    while ready["message"] != "ready" {
        ready = serde_json::from_str(&log.next_line().await?.context("credlane stopped")?)?;
    }
    let proxy = reqwest::Proxy::all(format!(
        "http://{}",
        ready["proxy"].as_str().unwrap_or_default()
    ))?;
    let ca = reqwest::Certificate::from_pem(&std::fs::read(folder.join("state/trust/ca.pem"))?)?;
    let agent = reqwest::Client::builder()
        .proxy(proxy)
        .tls_certs_only([ca])
        .build()?;
    let operator = async |command: &str, input: &str| {
        println!("$ credlane {command}");
        let mut child = credlane(folder, command)?
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        child
            .stdin
            .take()
            .context("no input")?
            .write_all(input.as_bytes())
            .await?;
        let output = child.wait_with_output().await?;
        ensure!(output.status.success(), "that command failed");
        Ok(String::from_utf8(output.stdout)?)
    };
    let github = || agent.get("https://api.github.com/user");
    let slack = || {
        agent
            .post("https://api.slack.com/chat.postMessage")
            .bearer_auth(&world.user_token)
    };

    println!("1. A stored credential. The org connects it once, and the agent never holds it.\n");
    operator(
        "credential create github-oauth --service github --org default",
        stand_ins::ORG_KEY,
    )
    .await?;
    call(github(), "the org's account").await?;

    println!("2. The cascade. The workspace overrides the org's default.\n");
    operator(
        "credential create team-github --service github --workspace default",
        stand_ins::TEAM_KEY,
    )
    .await?;
    println!(
        "{}",
        operator("explain GET https://api.github.com/user", "").await?
    );
    call(github(), "the team's account").await?;

    println!("3. The agent's own identity, for an internal service.\n");
    call(
        agent.post("https://mcp.internal.example.com/mcp"),
        "spiffe://credlane.local/agent/default",
    )
    .await?;

    println!("4. Acting for a user, who has to approve first.\n");
    operator(
        &format!("delegation issuer add {login} --audience agents --client-id credlane"),
        "",
    )
    .await?;
    let endpoints =
        format!("--authorization-endpoint {login}/authorize --token-endpoint {login}/token");
    operator(
        &format!(
            "delegation third-party add slack --destination *.slack.com --client-id slack \
             {endpoints}"
        ),
        "",
    )
    .await?;
    let refusal = call(slack(), "delegation_required").await?;
    println!("The user opens the link, signs in, approves, and connects their Slack account.");
    stand_ins::approve(refusal["approval_url"].as_str().context("no link")?).await?;
    call(slack(), "the user's own account").await?;

    println!("5. Revocation, which holds from the very next request.\n");
    let grants: serde_json::Value =
        serde_json::from_str(&operator("delegation list --json", "").await?)?;
    operator(
        &format!(
            "delegation revoke {}",
            grants["items"][0]["id"].as_str().context("no grant")?
        ),
        "",
    )
    .await?;
    call(slack(), "delegation_required").await?;
    operator("credential revoke team-github", "").await?;
    call(github(), "the org's account").await?;

    println!(
        "6. Single calls. The org denies some of a tool's, and has another wait for a person.\n"
    );
    operator("tool add wiki https://mcp.internal.example.com/mcp", "").await?;
    operator(
        "tool policy wiki --org default --deny delete_* --ask publish_page",
        "",
    )
    .await?;
    let wiki = |tool: &str| {
        println!("The model picks the tool {tool}.");
        let params = json!({ "name": tool, "arguments": { "title": "Launch" } });
        let message =
            json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params });
        agent
            .post("https://mcp.internal.example.com/mcp")
            .json(&message)
    };
    call(wiki("delete_page"), "call_denied").await?;
    let admin = async {
        while !log
            .next_line()
            .await?
            .context("credlane stopped")?
            .contains("held for approval")
        {}
        let held: serde_json::Value =
            serde_json::from_str(&operator("approval list --json", "").await?)?;
        let id = held["items"][0]["id"].as_str().context("nothing is held")?;
        println!("{}", operator(&format!("approval show {id}"), "").await?);
        operator(&format!("approval approve {id}"), "").await
    };
    tokio::try_join!(
        call(
            wiki("publish_page"),
            "spiffe://credlane.local/agent/default"
        ),
        admin
    )
    .map(drop)
}

fn credlane(folder: &Path, arguments: &str) -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .args(arguments.split(' '))
        .current_dir(folder)
        .kill_on_drop(true)
        .env_clear()
        .env("CREDLANE_STATE_DIR", "state");
    command.envs(
        [
            "CREDLANE_LISTEN",
            "CREDLANE_CONTROL_LISTEN",
            "CREDLANE_STATUS_LISTEN",
        ]
        .map(|name| (name, "127.0.0.1:0")),
    );
    Ok(command)
}

/// Sends the agent's request, shows the reply, and checks that it is the one that the tour
/// promises.
async fn call(
    request: reqwest::RequestBuilder,
    expected: &str,
) -> anyhow::Result<serde_json::Value> {
    let response = request.send().await?;
    let (url, status) = (response.url().clone(), response.status());
    let code = response.headers().get("credlane-error").cloned();
    let reply: serde_json::Value = response.json().await?;
    let code = code.as_ref().and_then(|code| code.to_str().ok());
    let said = code.or(reply["served"].as_str()).unwrap_or_default();
    let for_the_model = reply["result"]["content"][0]["text"].as_str();
    println!(
        "The agent calls {url}\n  {status}: {}\n",
        for_the_model.unwrap_or(said)
    );
    ensure!(said == expected, "expected {expected}, and got {reply}");
    Ok(reply)
}
