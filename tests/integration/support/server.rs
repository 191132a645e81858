//! A running `credlane serve`, and clients that go through it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use hyper::body::Incoming;
use hyper::client::conn::http2::SendRequest;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::process::{Child, Command};

use super::{Body, Home, Pipe, Wire, eventually, in_time, piped};

type Lines = Arc<Mutex<Vec<String>>>;

pub struct Server {
    pub home: Home,
    pub child: Child,
    ready: Value,
    log: Lines,
    audit: Lines,
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap();
}

pub fn plain_client() -> reqwest::ClientBuilder {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none())
}

fn collect(from: impl AsyncRead + Unpin + Send + 'static) -> Lines {
    let lines = Lines::default();
    let kept = lines.clone();
    let mut reader = BufReader::new(from).lines();
    tokio::spawn(async move {
        while let Ok(Some(line)) = reader.next_line().await {
            kept.lock().push(line);
        }
    });
    lines
}

impl Server {
    pub async fn start(home: &Home, mut command: Command) -> Self {
        let mut child = command.env("CREDLANE_LOG_FORMAT", "json").spawn().unwrap();
        let log = collect(child.stderr.take().unwrap());
        let audit = collect(child.stdout.take().unwrap());
        let mut server = Self {
            home: home.clone(),
            child,
            ready: Value::Null,
            log,
            audit,
        };
        eventually(async || {
            server.log().contains("\"ready\"") || server.child.try_wait().unwrap().is_some()
        })
        .await;
        let ready = server
            .log
            .lock()
            .iter()
            .find(|line| line.contains("\"ready\""))
            .cloned();
        server.ready =
            serde_json::from_str(&ready.unwrap_or_else(|| panic!("it stopped: {}", server.log())))
                .unwrap();
        server
    }

    /// Where `listener` is: `proxy`, `control` or `status`.
    pub fn address(&self, listener: &str) -> SocketAddr {
        self.ready[listener].as_str().unwrap().parse().unwrap()
    }

    pub fn log(&self) -> String {
        self.log.lock().join("\n")
    }

    pub async fn logs(&self, text: &str) {
        eventually(async || self.log().contains(text)).await;
    }

    /// The audit lines, once there are `count`.
    pub async fn audit(&self, count: usize) -> Vec<Value> {
        eventually(async || self.audit.lock().len() >= count).await;
        self.audit
            .lock()
            .iter()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    pub async fn stop(&mut self) {
        signal(&self.child, Signal::TERM);
        assert!(in_time(self.child.wait()).await.unwrap().success());
    }

    pub fn bundle(&self) -> Vec<u8> {
        self.home.read("state/trust/bundle.pem").into_bytes()
    }

    pub fn builder(&self) -> reqwest::ClientBuilder {
        let proxy = reqwest::Proxy::all(format!("http://{}", self.address("proxy"))).unwrap();
        plain_client()
            .proxy(proxy)
            .tls_certs_only(reqwest::Certificate::from_pem_bundle(&self.bundle()).unwrap())
    }

    /// Speaks HTTP/2 where it can.
    pub fn client(&self) -> reqwest::Client {
        self.builder().build().unwrap()
    }

    /// One client for each version of HTTP.
    pub fn clients(&self) -> [reqwest::Client; 2] {
        [self.builder().http1_only().build().unwrap(), self.client()]
    }

    pub async fn get(&self, url: &str) -> reqwest::Response {
        in_time(self.client().get(url).send()).await.unwrap()
    }

    pub async fn status(&self, path: &str) -> reqwest::Response {
        plain_client()
            .build()
            .unwrap()
            .get(format!("http://{}{path}", self.address("status")))
            .send()
            .await
            .unwrap()
    }

    /// The value of the metric whose name and labels are `series`.
    pub async fn metric(&self, series: &str) -> f64 {
        let text = self.status("/metrics").await.text().await.unwrap();
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix("credlane_")?.strip_prefix(series));
        value
            .unwrap_or_else(|| panic!("{text}"))
            .trim()
            .parse()
            .unwrap()
    }

    pub async fn wire(&self) -> Wire {
        Wire::to(self.address("proxy")).await
    }

    pub async fn tunnel(&self, to: &str) -> Wire {
        let mut wire = self.wire().await;
        let reply = wire
            .ask(&format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n\r\n"))
            .await;
        assert_eq!(reply, "HTTP/1.1 200 OK\r\n\r\n");
        wire
    }

    /// TLS to api.example.com through the proxy.
    pub async fn secure_wire(&self, alpn: &str) -> Wire {
        let name = "api.example.com";
        self.tunnel("api.example.com:443")
            .await
            .secure(&self.bundle(), name, name, alpn)
            .await
            .unwrap()
    }

    pub async fn http2(&self) -> SendRequest<Body> {
        let io = TokioIo::new(self.secure_wire("h2").await.0);
        let (sender, connection) = hyper::client::conn::http2::handshake(TokioExecutor::new(), io)
            .await
            .unwrap();
        tokio::spawn(connection);
        sender
    }

    /// Both ends of a request whose body stays open, and of its reply.
    pub async fn open_stream(&self, request: http::request::Builder) -> (Pipe, Incoming) {
        let (sender, body) = piped();
        let response = self
            .http2()
            .await
            .send_request(request.body(body).unwrap())
            .await
            .unwrap();
        assert_eq!(response.status(), 200);
        (sender, response.into_body())
    }
}

/// Starts `run` on a shell that waits, and returns a client set up from that shell's environment.
pub async fn agent(
    home: &Home,
    flags: &[&str],
) -> (Child, reqwest::Client, HashMap<String, String>) {
    let arguments = [&["run"], flags, &["--", "sh", "-c", "env; echo; read done"]].concat();
    let mut child = home.command(&arguments).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut variables = HashMap::new();
    while let Some((name, value)) = in_time(lines.next_line())
        .await
        .unwrap()
        .expect("it stopped")
        .split_once('=')
    {
        variables.insert(name.to_owned(), value.to_owned());
    }
    let roots =
        reqwest::Certificate::from_pem_bundle(&std::fs::read(&variables["SSL_CERT_FILE"]).unwrap())
            .unwrap();
    let client = plain_client()
        .proxy(reqwest::Proxy::all(&variables["HTTPS_PROXY"]).unwrap())
        .tls_certs_only(roots);
    (child, client.build().unwrap(), variables)
}
