//! The API from a terminal.

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[tokio::test]
async fn an_operator_sets_up_a_cascade_with_no_server_running_and_explain_shows_it() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(
        &upstream,
        "{destination: api.github.com, credentialRef: github}",
        "",
    ));
    for command in [
        "org create acme",
        "workspace create research --org acme",
        "agent create scout --workspace research",
    ] {
        home.run(&words(command)).await.ok();
    }
    home.run_with_input(
        &words("credential create github --org acme"),
        "from-the-org\n",
    )
    .await
    .ok();
    home.run_with_input(
        &words("credential create github --agent scout"),
        "its-own\r\n",
    )
    .await
    .ok();
    home.run_with_input(
        &words("credential rotate github --agent scout"),
        "its-own-rotated",
    )
    .await
    .ok();
    home.run(&words("credential create other --org acme"))
        .await
        .failed(2, "standard input is empty");
    home.run_with_input(&words("credential create other --org acme"), "v")
        .await
        .failed(1, "`destinations`");

    let table = home
        .run(&words("credential effective --agent scout"))
        .await
        .ok();
    let cells: Vec<Vec<_>> = table
        .lines()
        .map(|line| {
            line.split("  ")
                .map(str::trim)
                .filter(|cell| !cell.is_empty())
                .collect()
        })
        .collect();
    assert_eq!(
        cells[0],
        [
            "SERVICE",
            "NAME",
            "SCOPE",
            "SCOPE ID",
            "REASON",
            "AUTH STATUS",
            "OVERRIDDEN"
        ]
    );
    assert_eq!(
        cells[1],
        [
            "github",
            "github",
            "workspace",
            "research",
            "own_connection",
            "active",
            "github (org_inherit)"
        ]
    );
    let explanation = home
        .run(&words(
            "explain GET https://api.github.com/user --agent scout",
        ))
        .await
        .ok();
    assert!(
        explanation.contains("its own connection")
            && explanation.contains("inherited from the org (org acme, stored)"),
        "{explanation}"
    );

    for (name, is_unknown) in [("scout", false), ("scuot", true)] {
        let command = format!("explain GET https://api.github.com/user --agent {name}");
        let note = home.run(&words(&command)).await.err;
        assert_eq!(note.contains("is stored"), is_unknown, "{note}");
    }

    let (_child, client, variables) = agent(&home, &["--agent", "scout"]).await;
    assert_eq!(variables["GH_TOKEN"], "credlane-placeholder");
    client.get("https://api.github.com").send().await.unwrap();
    assert_eq!(upstream.bearer().unwrap(), "its-own-rotated");
    home.run(&words("credential revoke github --agent scout"))
        .await
        .ok();
    client.get("https://api.github.com").send().await.unwrap();
    assert_eq!(upstream.bearer().unwrap(), "from-the-org");

    home.run(&words("tool policy linear blocked --org acme"))
        .await
        .ok();
    home.run(&words("tool install linear --agent scout"))
        .await
        .failed(1, "tool_blocked");
    assert_eq!(
        home.run(&words("tool effective --agent scout --json"))
            .await
            .json()["items"][0]["enforcement"],
        "blocked"
    );
    home.run(&words("tool policy linear --clear --org acme"))
        .await
        .ok();
    assert_eq!(
        home.run(&words("changes --json")).await.json()["items"][0]["action"],
        "tool.policy_removed"
    );

    home.write("credlane.yaml", "org: other\nagent: scout");
    home.run(&["serve"])
        .await
        .failed(1, "already at acme/research");
}

#[tokio::test]
async fn installing_prints_a_link_and_waits_for_the_sign_in() {
    let issuer = Issuer::start().await;
    issuer.state.lock().metadata =
        serde_json::json!({ "grant_types_supported": ["authorization_code"] });
    let server = crate::api::mcp_server(Some(&issuer)).await;
    let sidecar = Home::empty().serve().await;
    let url = format!("http://{}/mcp", server.address);
    let mut install = sidecar
        .home
        .command(&["tool", "install", &url])
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(install.stderr.take().unwrap()).lines();
    let mut link = String::new();
    while !link.starts_with("http") {
        link = in_time(lines.next_line()).await.unwrap().unwrap();
    }
    plain_client()
        .build()
        .unwrap()
        .get(location(&link).await)
        .send()
        .await
        .unwrap();
    assert!(in_time(install.wait()).await.unwrap().success());
    assert_eq!(sidecar.get(&url).await.status(), 200);
    assert_eq!(server.bearer().unwrap(), "access-of-user-1-1");
}

#[tokio::test]
async fn a_mistake_in_the_file_stops_only_the_commands_that_need_the_file() {
    let home = Home::with("agent: scout");
    for is_serving in [false, true] {
        home.write("credlane.yaml", "agent: scout");
        let _sidecar = if is_serving {
            Some(home.serve().await)
        } else {
            None
        };
        home.run_with_input(&words("credential create github --org default"), KEY)
            .await
            .ok();
        home.write("credlane.yaml", "agnet: scout");

        let revoked = home
            .run(&words("credential revoke github --org default"))
            .await;
        assert!(revoked.err.contains("unknown key `agnet`"), "{revoked:?}");
        assert_eq!(revoked.ok(), "Revoked github.\n");
        home.run(&words("tool policy linear blocked --org default"))
            .await
            .ok();
        assert_eq!(
            home.run(&words("credential effective --agent scout"))
                .await
                .ok(),
            "None.\n"
        );
        for needs_it in [
            "credential list",
            "credential effective",
            "tool list",
            "delegation list",
        ] {
            home.run(&words(needs_it)).await.failed(2, "mend the file");
        }
    }
    home.run(&words("org list --config missing.yaml"))
        .await
        .failed(2, "missing.yaml");
}

#[tokio::test]
async fn grants_are_made_listed_and_revoked() {
    let home = Home::empty();
    home.run(&words(
        "delegation issuer add https://login.example.com --audience agents",
    ))
    .await
    .ok();
    let create = "delegation create --json --issuer https://login.example.com --subject u \
                  --service mail.example.com --scope a,b --for 1h";
    let grant = home.run(&words(create)).await.json();
    assert!(
        home.run(&words("delegation list"))
            .await
            .ok()
            .contains("mail.example.com  a, b")
    );
    home.run(&["delegation", "revoke", grant["id"].as_str().unwrap()])
        .await
        .ok();
    for list in ["delegation list", "delegation pending"] {
        assert_eq!(home.run(&words(list)).await.ok(), "None.\n");
    }
}

#[tokio::test]
async fn the_admin_token_goes_only_to_our_own_server_and_can_be_replaced() {
    let home = Home::empty();
    let stranger = Upstream::answering(None, echo).await;
    let mut sidecar = home.serve().await;
    home.run(&[
        "org",
        "list",
        "--control-url",
        &format!("http://{}", stranger.address),
    ])
    .await
    .failed(2, "CREDLANE_CONTROL_TOKEN");
    assert_eq!(stranger.connections(), 0);

    let old = sidecar.api().token;
    sidecar.stop().await;
    std::fs::remove_file(home.path("state/admin.token")).unwrap();
    let sidecar = home.serve().await;
    sidecar.api().get("/v1/orgs").await;
    sidecar
        .api()
        .with_token(&old)
        .refuses(
            "GET",
            "/v1/orgs",
            serde_json::Value::Null,
            401,
            "unauthorized",
        )
        .await;
}
