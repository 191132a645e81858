//! Upstream certificates of the kinds that `openssl` makes by default.

use rcgen::{BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};

use crate::support::*;

fn named_in_subject(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

/// The reply from a server with a self-signed certificate, which is `listed_as` in the home folder.
async fn from_self_signed(params: &CertificateParams, listed_as: &str) -> reqwest::Response {
    let key = KeyPair::generate().unwrap();
    let certificate = params.self_signed(&key).unwrap();
    let tls = tls_presenting(certificate.der().clone(), &key, HTTP2);
    let upstream = Upstream::answering(Some(tls), echo).await;
    let home = Home::with(&file_with(&upstream, RULE, ""));
    home.write(listed_as, certificate.pem());
    home.serve().await.get(API).await
}

#[tokio::test]
async fn a_listed_self_signed_certificate_is_trusted_for_its_own_name_and_dates() {
    let mut with_other_names = named_in_subject("unrelated");
    with_other_names.subject_alt_names = usual_names().subject_alt_names;
    for params in [
        named_in_subject("api.example.com"),
        named_in_subject("*.example.com"),
        with_other_names,
    ] {
        assert_eq!(from_self_signed(&params, "ca.pem").await.status(), 200);
    }

    let mut expired = named_in_subject("api.example.com");
    expired.not_after = rcgen::date_time_ymd(2020, 1, 1);
    let mut overruled = named_in_subject("api.example.com");
    overruled.subject_alt_names = vec![rcgen::SanType::DnsName(
        "elsewhere.test".try_into().unwrap(),
    )];
    for (params, listed_as, advice) in [
        (named_in_subject("api.example.com"), "unused.pem", "caFiles"),
        (
            named_in_subject("other.example.com"),
            "ca.pem",
            "not valid for name",
        ),
        (named_in_subject("*.com"), "ca.pem", "not valid for name"),
        (overruled, "ca.pem", "not valid for name"),
        (expired, "ca.pem", "dates"),
    ] {
        let detail = refused(
            from_self_signed(&params, listed_as).await,
            502,
            "upstream_tls",
        )
        .await;
        assert!(detail.contains(advice), "{detail}");
    }
}

#[tokio::test]
async fn a_listed_certificate_that_is_no_ca_vouches_only_for_itself() {
    let mut own = named_in_subject("api.example.com");
    own.is_ca = IsCa::ExplicitNoCa;
    assert_eq!(from_self_signed(&own, "ca.pem").await.status(), 200);

    let listed = rcgen::CertifiedIssuer::self_signed(own, KeyPair::generate().unwrap()).unwrap();
    let upstream =
        Upstream::answering(Some(server_tls(&usual_names(), &listed, HTTP2)), echo).await;
    let home = Home::with(&file_with(&upstream, RULE, ""));
    home.write("ca.pem", listed.pem());
    refused(home.serve().await.get(API).await, 502, "upstream_tls").await;
}

#[tokio::test]
async fn a_name_in_the_subject_counts_only_from_a_listed_ca_and_for_a_server() {
    let plain = named_in_subject("api.example.com");
    let mut for_a_client = plain.clone();
    for_a_client.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    let namesake = authority("test CA");
    let system = authority("system CA");
    for (params, issuer, status) in [
        (&plain, &*CA, 200),
        (&for_a_client, &*CA, 502),
        (&plain, &namesake, 502),
        (&plain, &system, 502),
    ] {
        let upstream = Upstream::answering(Some(server_tls(params, issuer, HTTP2)), echo).await;
        let home = Home::with(&file_with(&upstream, RULE, ""));
        home.write("system.pem", system.pem());
        assert_eq!(home.serve().await.get(API).await.status(), status);
    }
}
