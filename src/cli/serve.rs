//! `credlane serve`.

use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::{block_on, output};
use crate::app::{Launch, LogFormat, Settings, Sources, State, bind};
use crate::policy::Secret;
use crate::{files, random};

#[derive(clap::Args)]
pub struct Serve {
    /// How long open requests may take to finish after SIGTERM
    #[arg(long, env = "CREDLANE_DRAIN_TIMEOUT", value_name = "DURATION", default_value = "25s", value_parser = humantime::parse_duration)]
    drain_timeout: Duration,
}

impl Serve {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let sources = Sources::new(settings);
        let (config, warnings) = sources.load()?;
        warnings.log();
        sources.environment.conceal(&config)?;
        raise_file_limit();
        let state = State::create(settings)?;

        block_on(async {
            let (mut stop, mut hang_up) = (Stop::listen()?, signal(SignalKind::hangup())?);
            let listener = bind(settings.listen, "--listen")?;
            let (address, file, rules) = (listener.local_addr()?, sources.file.clone(), config.rules.len());
            let sidecar = Launch {
                password: password(settings, &sources, &state)?,
                trust_folder: settings.trust_dir.clone().unwrap_or(state.trust()),
                audit_sink: Launch::audit_sink(
                    settings.audit_log.as_deref().unwrap_or(Path::new("-")),
                    Box::new(io::stdout()),
                )?,
                shared: true,
                state: state.clone(),
                sources,
                config,
                listener,
            }
            .start()?;
            tracing::info!(proxy = %address, rules, state = %state.folder.display(), "ready");
            if settings.log_format == LogFormat::Text {
                output::note(next_steps(settings, &file, rules));
            }

            loop {
                tokio::select! {
                    _ = hang_up.recv() => sidecar.reload(),
                    () = stop.asked() => break,
                }
            }
            tracing::info!("draining; a second signal stops at once");
            sidecar.stop(tokio::time::timeout(self.drain_timeout, stop.asked())).await;
            Ok(ExitCode::SUCCESS)
        })
    }
}

/// SIGTERM or Ctrl-C.
pub struct Stop([Signal; 2]);

impl Stop {
    pub fn listen() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn asked(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Each proxied connection takes two descriptors, and the usual soft limit is 1,024.
pub fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!(%error, "could not raise the limit on open files");
    }
}

/// Beyond loopback, whoever reaches the port could spend the credentials.
fn password(settings: &Settings, sources: &Sources, state: &State) -> anyhow::Result<Option<Secret>> {
    if let Some(given) = sources.environment.variables.get("CREDLANE_PROXY_PASSWORD") {
        return Ok(Some(Secret::credential(given.expose()).context("CREDLANE_PROXY_PASSWORD")?));
    }
    if settings.listen.ip().is_loopback() {
        return Ok(None);
    }
    let kept = files::read_or_create(&state.proxy_password(), || Ok(random::id() + &random::id()))?;
    tracing::info!(
        "the proxy listens beyond loopback, so it needs the password in {}",
        state.proxy_password().display()
    );
    Ok(Some(Secret::credential(&kept).context("proxy.password")?))
}

fn next_steps(settings: &Settings, file: &Path, rules: usize) -> String {
    let folder = settings
        .state_dir
        .as_ref()
        .and_then(|folder| Some(shlex::try_quote(folder.to_str()?).ok()?.into_owned()));
    let flag = folder.map(|folder| format!(" --state-dir {folder}")).unwrap_or_default();
    let mut steps = format!("\nNext:\n  Point a shell at the proxy:  eval \"$(credlane env{flag})\"\n");
    if rules == 0 {
        steps += &format!("  Add rules to {}; it is read again whenever it changes.\n", file.display());
    }
    steps
}
