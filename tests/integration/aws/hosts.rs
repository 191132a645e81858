//! At which hosts a service is signed for. Anyone can rent a host under AWS's domains.

use super::{last_key_id, signed};
use crate::support::*;

const LAMBDA_URL: &str = "x.lambda-url.us-east-1.on.aws";

/// Each host, and the one service that it gets a signature for.
const OWN: [(&str, &str); 20] = [
    (LAMBDA_URL, "lambda"),
    ("x.execute-api.us-east-1.amazonaws.com", "execute-api"),
    ("x.execute-api.cn-north-1.amazonaws.com.cn", "execute-api"),
    ("x.appsync-api.us-east-1.amazonaws.com", "appsync"),
    ("search-x.us-east-1.es.amazonaws.com", "es"),
    ("x.us-east-1.aoss.amazonaws.com", "aoss"),
    ("x-ats.iot.us-east-1.amazonaws.com", "iotdata"),
    ("sts.s3.amazonaws.com", "s3"),
    ("sts.us-east-1.s3.dualstack.eu-west-1.amazonaws.com", "s3"),
    ("b.s3-us-west-2.amazonaws.com", "s3"),
    ("b.bucket.vpce-1a-2b.s3.us-east-1.vpce.amazonaws.com", "s3"),
    ("sts-fips.us-gov-west-1.amazonaws.com", "sts"),
    ("sts.us-east-1.api.aws", "sts"),
    ("vpce-1a-2b.sts.us-east-1.vpce.amazonaws.com", "sts"),
    ("api.ecr.us-east-1.amazonaws.com", "ecr"),
    ("bedrock-agent-runtime.us-east-1.amazonaws.com", "bedrock"),
    ("123456789012.ddb.us-east-1.amazonaws.com", "dynamodb"),
    ("runtime.sagemaker.us-east-1.amazonaws.com", "sagemaker"),
    ("email.us-east-1.amazonaws.com", "ses"),
    ("not-out-yet.us-east-1.amazonaws.com", "not-out-yet"),
];

/// Each host, and a service that its name suggests.
const NOBODYS: [(&str, &str); 7] = [
    ("ec2-1-2-3-4.compute-1.amazonaws.com", "ec2"),
    ("ec2-1-2-3-4.us-west-2.compute.amazonaws.com", "compute"),
    ("sts.us-east-1.elb.amazonaws.com", "elb"),
    ("x.ecs.us-east-1.on.aws", "ecs"),
    ("x.gr7.us-east-1.eks.amazonaws.com", "eks"),
    ("x.s3.y.us-east-1.rds.amazonaws.com", "rds"),
    ("sts.vpce-1.vpce-svc-2.us-east-1.vpce.amazonaws.com", "svc"),
];

async fn send(client: &reqwest::Client, host: &str, service: &str) -> reqwest::Response {
    let request = client.post(format!("https://{host}"));
    let request = signed(request.body("Action=GetCallerIdentity"), service);
    request.send().await.unwrap()
}

fn with_keys(upstream: &Recorder) -> Home {
    Home::with(&upstream.egress())
        .set("AWS_ACCESS_KEY_ID", "ASIAREAL")
        .set("AWS_SECRET_ACCESS_KEY", KEY)
        .set("AWS_SESSION_TOKEN", "the-session")
}

#[tokio::test]
async fn under_a_wildcard_a_service_is_signed_for_only_at_its_own_hosts() {
    let hosts = Vec::from_iter(OWN.iter().chain(&NOBODYS).map(|(host, _)| *host));
    let upstream = Recorder::start(&hosts).await;
    let home = with_keys(&upstream);
    let (_child, client, _) = agent(&home, &["--service", "aws"]).await;
    for (host, suggested) in NOBODYS {
        for service in [suggested, "sts", "s3"] {
            let reply = send(&client, host, service).await;
            let detail = refused(reply, 403, "destination_denied").await;
            assert!(detail.contains("name the host exactly"), "{detail}");
        }
    }
    for (host, own) in OWN {
        for service in ["sts", "s3", "lambda", "lambda-url", "secretsmanager"] {
            if service != own {
                let status = send(&client, host, service).await.status();
                assert_eq!(status, 403, "{service} at {host}");
            }
        }
    }
    assert!(upstream.server.seen().is_empty());

    for (host, own) in OWN {
        assert_eq!(send(&client, host, own).await.status(), 200, "{host}");
        assert_eq!(last_key_id(&upstream, KEY), "ASIAREAL");
    }
}

#[tokio::test]
async fn an_endpoint_that_the_operator_names_is_signed_for_any_service() {
    let upstream = Recorder::start(&[LAMBDA_URL]).await;
    let home = with_keys(&upstream).set("AWS_ENDPOINT_URL", &format!("https://{LAMBDA_URL}"));
    let (_child, client, _) = agent(&home, &["--service", "aws"]).await;
    for service in ["sts", "dynamodb"] {
        assert_eq!(send(&client, LAMBDA_URL, service).await.status(), 200);
        assert_eq!(last_key_id(&upstream, KEY), "ASIAREAL");
    }
}

#[tokio::test]
async fn a_wildcard_for_another_domain_serves_a_store_and_gets_no_proof_of_identity() {
    let host = "bucket.store.example.com";
    let upstream = Recorder::start(&[host]).await;
    let file = super::file(&upstream, &super::STATIC.replace("bedrock", "sts"));
    let home = Home::with(&file.replace("*.amazonaws.com", "*.example.com"));
    let sidecar = home.serve().await;
    assert_eq!(send(&sidecar.client(), host, "s3").await.status(), 200);
    assert_eq!(send(&sidecar.client(), host, "sts").await.status(), 403);
}

#[tokio::test]
async fn a_workspaces_rule_does_not_name_a_host_for_the_orgs_key() {
    let upstream = Recorder::start(&[LAMBDA_URL]).await;
    let home = Home::with(&upstream.egress());
    let sidecar = home.serve().await;
    let create =
        "credential create aws --org default --kind aws --access-key-id AKIA1 --aws-service sts";
    let create = Vec::from_iter(create.split(' '));
    home.run_with_input(&create, KEY).await.ok();
    let rule = format!("{{destination: {LAMBDA_URL}, credentialRef: aws}}");
    home.write(
        "routing.yaml",
        format!("environment: {{credentialRouting: [{rule}]}}"),
    );
    for (scope, status) in [("--workspace", 403), ("--org", 200)] {
        let apply = ["apply", "-f", "routing.yaml", scope, "default"];
        home.run(&apply).await.ok();
        let reply = send(&sidecar.client(), LAMBDA_URL, "sts").await;
        assert_eq!(reply.status(), status, "{scope}");
    }
}
