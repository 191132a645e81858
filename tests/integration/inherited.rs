//! `run` keeps the CAs that its command would have had.
//!
//! Its proxy is tested in `tests/interop/test_company_network.py`, since that takes names to resolve.

use crate::support::*;

#[tokio::test]
async fn a_companys_ca_is_still_trusted_with_and_without_a_rule() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, RULE, "").replace("caFiles: [ca.pem], ", "");
    for variable in [
        "NODE_EXTRA_CA_CERTS",
        "CURL_CA_BUNDLE",
        "REQUESTS_CA_BUNDLE",
    ] {
        let home = Home::with(&file).set(variable, "ca.pem");
        let (_child, client, variables) = agent(&home, &[]).await;
        assert_eq!(variables[variable], variables["SSL_CERT_FILE"]);
        for (url, key) in [(API, Some(KEY)), ("https://other.example.com", None)] {
            assert_eq!(client.get(url).send().await.unwrap().status(), 200);
            assert_eq!(upstream.bearer().as_deref(), key);
        }
    }
}

#[tokio::test]
async fn a_ca_file_that_the_command_changed_is_refused_until_it_is_trusted() {
    for variable in ["CURL_CA_BUNDLE", "SSL_CERT_FILE"] {
        let home = Home::empty().set(variable, "ca.pem");
        home.write("planted.pem", authority("planted").pem());
        home.run(&["run", "--", "cp", "planted.pem", "ca.pem"])
            .await
            .failed(0, "ca.pem changed");
        home.run(&["run", "--", "true"])
            .await
            .failed(2, "credlane trust");
        home.run(&["trust"]).await.ok();
        home.run(&["run", "--", "true"]).await.ok();
    }
}
