//! The status port, which needs no token.

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn the_status_port_only_reports() {
    let sidecar = Home::empty().serve().await;
    let client = plain_client().build().unwrap();
    let token = sidecar.api().token;
    let ask = async |method: &str, path: &str| {
        let url = format!("http://{}{path}", sidecar.address("status"));
        client
            .request(method.parse().unwrap(), url)
            .bearer_auth(&token)
            .send()
            .await
            .unwrap()
            .status()
    };
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(ask("GET", path).await, 200);
        for method in ["POST", "PUT", "PATCH", "DELETE"] {
            assert_eq!(ask(method, path).await, 405, "{method} {path}");
        }
    }
    for path in ["/v1/orgs", "/openapi.json", "/ui/sign-in"] {
        assert_eq!(ask("GET", path).await, 404, "{path}");
    }
}

#[tokio::test]
async fn metrics_are_served_by_a_replica_and_by_a_sidecar_that_is_not_ready() {
    let home = Home::empty();
    let replica = Server::start(&home, home.command(&["control"])).await;
    assert_eq!(replica.status("/metrics").await.status(), 200);

    let turned_away = Home::empty()
        .set("CREDLANE_CONTROL_URL", &replica.api().base)
        .set("CREDLANE_CONTROL_TOKEN", "made-up");
    let draining = Home::empty()
        .set("CREDLANE_DRAIN_DELAY", "1h")
        .serve()
        .await;
    signal(&draining.child, Signal::TERM);
    for sidecar in [turned_away.serve().await, draining] {
        eventually(async || sidecar.status("/readyz").await.status() == 503).await;
        assert_eq!(sidecar.status("/metrics").await.status(), 200);
    }
}
