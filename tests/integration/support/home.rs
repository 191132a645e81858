//! A folder with a file and a state of its own, and the binary run in it.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;

use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::postgres::TestDatabase;
use super::signals::keep_ignored_signals_from_children;
use super::{CA, KEY, Server, authority, in_time};

#[derive(Clone)]
pub struct Home {
    folder: Arc<TempDir>,
    variables: Vec<(String, String)>,
    pub(super) database: Option<Arc<TestDatabase>>,
}

#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Home {
    pub fn empty() -> Self {
        let home = Self {
            folder: Arc::new(tempfile::tempdir().unwrap()),
            variables: Vec::new(),
            database: None,
        };
        home.write("ca.pem", CA.pem());
        home.write("system.pem", authority("system CA").pem());
        home.set("KEY", KEY)
    }

    pub fn with(file: &str) -> Self {
        let home = Self::empty();
        home.write("credlane.yaml", file);
        home
    }

    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn variable(&self, name: &str) -> Option<&str> {
        self.variables
            .iter()
            .rfind(|(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Whether any file at or below `name` has `text` in it.
    pub fn holds(&self, name: &str, text: &str) -> bool {
        match fs::read_dir(self.path(name)) {
            Ok(mut entries) => {
                entries.any(|entry| self.holds(entry.unwrap().path().to_str().unwrap(), text))
            }
            // A socket holds nothing.
            Err(_) if !self.path(name).metadata().unwrap().is_file() => false,
            Err(_) => {
                memchr::memmem::find(&fs::read(self.path(name)).unwrap(), text.as_bytes()).is_some()
            }
        }
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.program(env!("CARGO_BIN_EXE_credlane"), arguments)
    }

    pub fn program(&self, program: &str, arguments: &[&str]) -> Command {
        keep_ignored_signals_from_children();
        let mut command = Command::new(program);
        command
            .args(arguments)
            .current_dir(self.folder.path())
            .kill_on_drop(true)
            .env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap());
        command
            .env("CREDLANE_STATE_DIR", self.path("state"))
            .env("SSL_CERT_FILE", self.path("system.pem"));
        for listener in [
            "CREDLANE_LISTEN",
            "CREDLANE_CONTROL_LISTEN",
            "CREDLANE_STATUS_LISTEN",
        ] {
            command.env(listener, "127.0.0.1:0");
        }
        command.envs(self.variables.iter().cloned());
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub async fn run(&self, arguments: &[&str]) -> Ran {
        self.run_with_input(arguments, "").await
    }

    pub async fn run_with_input(&self, arguments: &[&str], input: &str) -> Ran {
        let mut child = self.command(arguments).spawn().unwrap();
        let _ = child
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_bytes())
            .await;
        let output = in_time(child.wait_with_output()).await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran {
            status: output.status.code(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    pub async fn serve(&self) -> Server {
        Server::start(self, self.command(&["serve"])).await
    }
}

impl Ran {
    pub fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{self:?}");
        self.out
    }

    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Checks the exit status, and that standard error says `what`.
    pub fn failed(&self, status: i32, what: &str) {
        assert!(
            self.status == Some(status) && self.err.contains(what),
            "{self:?}"
        );
    }
}
