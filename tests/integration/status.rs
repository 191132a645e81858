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

#[tokio::test]
async fn idle_connections_to_a_port_make_room_for_new_ones_and_a_feed_stays() {
    let sidecar = Home::empty().serve().await;
    let token = sidecar.home.run(&["agent", "token", "default"]).await.ok();
    let mut feed = plain_client()
        .build()
        .unwrap()
        .post(format!("{}/v1/sidecar/feed", sidecar.api().base))
        .bearer_auth(token.trim())
        .body("{}")
        .send()
        .await
        .unwrap();
    assert_eq!(feed.status(), 200);

    let slow_form =
        "POST /v1/token-exchange HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\na";
    for (port, limit, start) in [("status", 128, ""), ("control", 256, slow_form)] {
        let mut crowd = Vec::new();
        for _ in 0..limit + 20 {
            let mut wire = Wire::to(sidecar.address(port)).await;
            wire.send(start).await;
            crowd.push(wire);
        }
        assert_eq!(crowd[0].rest().await, "");
        let series = format!("limit_hits_total{{limit=\"{port}_connections\"}}");
        eventually(async || sidecar.metric(&series).await >= 20.0).await;
        sidecar.home.run(&["org", "list"]).await.ok();
    }
    sidecar
        .logs("Too many connections to the status port")
        .await;
    sidecar.home.run(&["agent", "delete", "default"]).await.ok();
    let mut lines = Vec::new();
    while memchr::memmem::find(&lines, b"\"withdrawn\":true").is_none() {
        lines.extend(
            in_time(feed.chunk())
                .await
                .unwrap()
                .expect("the feed was closed"),
        );
    }
}
