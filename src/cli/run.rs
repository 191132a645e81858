//! `credlane run`.

use std::ffi::OsString;
use std::io;
use std::net::Ipv4Addr;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use tokio::process::{Child, Command};
use tokio::sync::mpsc;

use super::{block_on, output};
use crate::app::{Feeder, Launch, Plane, Settings, Sidecar, Sources, State, Usage};
use crate::policy::{Acting, Reference, Secret, Service, Snapshot};
use crate::{crypto, net};

/// Time for the audit lines of the command's last connections.
const LAST_REQUESTS: Duration = Duration::from_millis(200);

const FIRST_FEED: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    viewpoint: Viewpoint,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

#[derive(clap::Args)]
pub struct Viewpoint {
    /// Add the rules for a well-known API, with the key from its usual variable
    #[arg(
        long,
        env = "CREDLANE_SERVICE",
        value_name = "NAME",
        value_delimiter = ',',
        value_parser = service_parser()
    )]
    service: Vec<&'static Service>,
    /// Use the credentials of the agent, or of its workspace or org, isolated ones included
    #[arg(
        long = "as",
        env = "CREDLANE_AS",
        value_name = "SCOPE",
        default_value = "agent",
        value_parser = super::keyword::<Acting>()
    )]
    acting: Acting,
}

fn service_parser() -> impl TypedValueParser<Value = &'static Service> {
    PossibleValuesParser::new(Service::all().iter().map(|service| &*service.name))
        .try_map(|name| Service::named(&name).ok_or("no such service"))
}

impl Viewpoint {
    pub fn sources(self, settings: &Settings) -> Sources {
        let mut sources = Sources::new(settings);
        (sources.services, sources.acting) = (self.service, self.acting);
        sources
    }
}

impl Run {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let sources = self.viewpoint.sources(settings);
        let (config, _) = sources.load()?;
        let inherited = sources.environment.without_secrets(&config)?;
        sources.environment.conceal(&config)?;
        let (state, services) = (State::create(settings)?, sources.services.clone());
        // A bundle of its own, since this run's `caFiles` need not be those of a `serve` beside it.
        let private_trust = tempfile::Builder::new()
            .prefix("credlane-")
            .tempdir()
            .or_else(|_| tempfile::tempdir_in(&state.folder))?;

        block_on(async {
            let feeder = match Feeder::remote(settings, &sources, &config)? {
                Some(remote) => remote,
                None => {
                    let control =
                        Plane { settings, state: &state, environment: &sources.environment }.open().await?;
                    Feeder::embedded(control, &sources, &config).await?
                }
            };
            let sidecar = Launch {
                feeder,
                listener: net::bind((Ipv4Addr::LOCALHOST, 0).into(), "port")?,
                password: Some(Secret::new(crypto::random_token())),
                trust_folder: settings.trust_dir.clone().unwrap_or(private_trust.path().to_owned()),
                audit_sink: Launch::audit_sink(
                    settings.audit_log.as_deref().unwrap_or(Path::new("off")),
                    Box::new(io::stderr()),
                )?,
                shared: None,
                state,
                sources,
                config,
            }
            .start()
            .await?;
            tokio::time::timeout(FIRST_FEED, sidecar.live.until_ready())
                .await
                .context("the control plane sent no policy")?;
            require_keys(&services, &sidecar.live.latest().snapshot)?;

            let signals = signals_to_pass_on()?;
            let (program, arguments) = (&self.command[0], &self.command[1..]);
            let child = Command::new(program)
                .args(arguments)
                .env_clear()
                .envs(inherited)
                .envs(sidecar.exports().0)
                .spawn();
            // Only now, so that the child does not inherit it.
            super::signals::raise_file_limit();
            let status = match child {
                Ok(child) => shell_status(wait(child, signals, &sidecar).await?),
                Err(error) => {
                    output::note(format_args!("credlane: cannot run {}: {error}", program.display()));
                    if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
                }
            };
            sidecar.stop(tokio::time::sleep(LAST_REQUESTS)).await;
            Ok(ExitCode::from(status))
        })
    }
}

fn require_keys(services: &[&Service], snapshot: &Snapshot) -> Result<(), Usage> {
    let lacks_key =
        |service: &&&Service| snapshot.cascade.find(&Reference::Service(service.name.clone())).is_none();
    let Some(Service { name, variables, .. }) = services.iter().find(lacks_key) else { return Ok(()) };
    let set =
        if variables.is_empty() { String::new() } else { format!("set {}, or ", variables.join(" or ")) };
    Err(Usage(format!("--service {name} has no key; {set}store one with `credlane credential create`")))
}

fn signals_to_pass_on() -> io::Result<mpsc::UnboundedReceiver<i32>> {
    let mut signals = SignalsInfo::<WithOrigin>::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2])?;
    let (sender, receiver) = mpsc::unbounded_channel();
    std::thread::spawn(move || {
        // The terminal sends Ctrl-C to the child itself, and twice would mean "stop at once".
        let from_terminal =
            |signal, sent_by_process: bool| matches!(signal, SIGINT | SIGQUIT) && !sent_by_process;
        let wanted =
            signals.forever().filter(|origin| !from_terminal(origin.signal, origin.process.is_some()));
        wanted.map(|origin| origin.signal).try_for_each(|signal| sender.send(signal))
    });
    Ok(receiver)
}

async fn wait(
    mut child: Child,
    mut signals: mpsc::UnboundedReceiver<i32>,
    sidecar: &Sidecar,
) -> io::Result<ExitStatus> {
    loop {
        let number = tokio::select! {
            status = child.wait() => return status,
            Some(number) = signals.recv() => number,
        };
        if number == SIGHUP {
            sidecar.reload();
        }
        let pid = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        if let Some(Err(error)) =
            pid.zip(Signal::from_named_raw(number)).map(|(pid, signal)| kill_process(pid, signal))
        {
            tracing::warn!(%error, "could not pass a signal on");
        }
    }
}

/// As a shell reports it: 128 plus the signal, for a command that one killed.
fn shell_status(status: ExitStatus) -> u8 {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.and_then(|code| code.try_into().ok()).unwrap_or(1)
}
