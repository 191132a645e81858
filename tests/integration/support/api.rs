//! The control plane's API, as a caller sees it.

use serde_json::{Value, json};

use super::{Server, in_time, plain_client};

#[derive(Clone)]
pub struct Api {
    pub base: String,
    pub token: String,
    http: reqwest::Client,
}

impl Server {
    pub fn api(&self) -> Api {
        let base = format!("http://{}", self.address("control"));
        let token = self.home.read("state/admin.token");
        Api {
            base,
            token: token.trim().to_owned(),
            http: plain_client().build().unwrap(),
        }
    }
}

/// A body for `POST /v1/scoped-credentials`: for the service `svc` at api.example.com, with `more`
/// laid over it.
pub fn credential(scope: &str, mode: &str, value: &str, more: Value) -> Value {
    let mut body = json!({
        "scope": scope,
        "scope_id": "default",
        "name": "stored",
        "service": "svc",
        "sharing_mode": mode,
        "value": value,
        "destinations": ["api.example.com"],
    });
    body.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    body
}

pub const CREDENTIALS: &str = "/v1/scoped-credentials";

/// A sidecar's feed, as it is on the wire.
pub struct OpenFeed(reqwest::Response, Vec<u8>);

impl OpenFeed {
    /// The next that is not a heartbeat.
    pub async fn next(&mut self) -> Value {
        let reading = async {
            loop {
                let Some(end) = self.1.iter().position(|byte| *byte == b'\n') else {
                    let chunk = self.0.chunk().await.unwrap();
                    self.1.extend(chunk.expect("the feed ended"));
                    continue;
                };
                let line = Vec::from_iter(self.1.drain(..=end));
                if line != b"null\n" {
                    return serde_json::from_slice(&line).unwrap();
                }
            }
        };
        in_time(reading).await
    }
}

impl Api {
    /// The error is the refusal.
    pub async fn follow(&self, subscription: &Value) -> Result<OpenFeed, Value> {
        let request = self.request("POST", "/v1/sidecar/feed").json(subscription);
        let response = in_time(request.send()).await.unwrap();
        match response.status().is_success() {
            true => Ok(OpenFeed(response, Vec::new())),
            false => Err(response.json().await.unwrap()),
        }
    }

    pub fn with_token(&self, token: &str) -> Self {
        Self {
            token: token.to_owned(),
            ..self.clone()
        }
    }

    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        self.http
            .request(method.parse().unwrap(), format!("{}{path}", self.base))
            .bearer_auth(&self.token)
    }

    pub async fn call(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        let request = self.request(method, path);
        let response = in_time(
            if body.is_null() {
                request
            } else {
                request.json(&body)
            }
            .send(),
        )
        .await
        .unwrap();
        (
            response.status().as_u16(),
            response.json().await.unwrap_or_default(),
        )
    }

    pub async fn expect(&self, status: u16, method: &str, path: &str, body: Value) -> Value {
        let (found, reply) = self.call(method, path, body).await;
        assert_eq!(found, status, "{method} {path}: {reply}");
        reply
    }

    pub async fn get(&self, path: &str) -> Value {
        self.expect(200, "GET", path, Value::Null).await
    }

    pub async fn items(&self, path: &str) -> Vec<Value> {
        self.get(path).await["items"].as_array().unwrap().clone()
    }

    pub async fn post(&self, path: &str, body: Value) -> Value {
        self.expect(201, "POST", path, body).await
    }

    /// Returns the path of what was made.
    pub async fn create(&self, path: &str, body: Value) -> String {
        format!(
            "{path}/{}",
            self.post(path, body).await["id"].as_str().unwrap()
        )
    }

    pub async fn delete(&self, path: &str) {
        self.expect(204, "DELETE", path, Value::Null).await;
    }

    pub async fn refuses(
        &self,
        method: &str,
        path: &str,
        body: Value,
        status: u16,
        code: &str,
    ) -> Value {
        let problem = self.expect(status, method, path, body).await;
        assert_eq!(problem["code"], code, "{problem}");
        problem
    }

    /// The same API under the token that `path` makes.
    pub async fn as_new_token(&self, path: &str, body: Value) -> Self {
        self.with_token(self.post(path, body).await["token"].as_str().unwrap())
    }
}
