//! A server for any names, which keeps each request whole.

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;

use super::{Body, CA, HTTP2, Upstream, full, server_tls};

pub struct Recorder {
    pub server: Upstream,
    hosts: Vec<String>,
    bodies: Arc<Mutex<Vec<String>>>,
}

impl Recorder {
    pub async fn start(hosts: &[&str]) -> Self {
        Self::answering(hosts, |_, _| Response::new(full(""))).await
    }

    pub async fn answering(
        hosts: &[&str],
        answer: impl Fn(&Parts, &str) -> Response<Body> + Send + Sync + 'static,
    ) -> Self {
        let hosts = Vec::from_iter(hosts.iter().map(|host| host.to_string()));
        let names = rcgen::CertificateParams::new(hosts.clone()).unwrap();
        let bodies = Arc::new(Mutex::new(Vec::new()));
        let shared = (bodies.clone(), Arc::new(answer));
        let tls = server_tls(&names, &CA, HTTP2);
        let server = Upstream::answering(Some(tls), move |request: Request<Incoming>| {
            let (bodies, answer) = shared.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await.unwrap().to_bytes();
                let body = String::from_utf8_lossy(&body).into_owned();
                let reply = answer(&head, &body);
                bodies.lock().push(body);
                reply
            }
        })
        .await;
        Self {
            server,
            hosts,
            bodies,
        }
    }

    /// The file's `egress`, which sends its names here and denies the rest.
    pub fn egress(&self) -> String {
        let route = |host| format!("'{host}:443': '{}'", self.server.address);
        let routes = Vec::from_iter(self.hosts.iter().map(route)).join(", ");
        format!("egress: {{unmatched: deny, caFiles: [ca.pem], connectTo: {{{routes}}}}}\n")
    }

    pub fn bodies(&self) -> Vec<String> {
        self.bodies.lock().clone()
    }

    pub fn body(&self) -> String {
        self.bodies().pop().expect("no request arrived")
    }

    pub fn target(&self) -> String {
        self.server.last().uri.path_and_query().unwrap().to_string()
    }

    /// The last request's value, or an empty text.
    pub fn header(&self, name: &str) -> String {
        self.server.header(name).join("\n")
    }

    /// All of the last request.
    pub fn text(&self) -> String {
        let head = self.server.last();
        let values = head.headers.values().map(|value| value.to_str().unwrap());
        format!(
            "{}\n{}\n{}",
            head.uri,
            Vec::from_iter(values).join("\n"),
            self.body()
        )
    }
}
