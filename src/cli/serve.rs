//! `credlane serve`.

use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::signals::{Stop, raise_file_limit};
use super::{block_on, output};
use crate::app::{
    AuditLog, ControlBuilder, ControlSettings, ControlSource, FileInputs, Launch, LogFormat,
    PolicyFiles, Purpose, Running, Settings, State, reachable,
};
use crate::config::Config;
use crate::secret::Secret;
use crate::{crypto, files, log, net};

#[derive(clap::Args)]
pub struct Serve {
    /// How long to go on accepting after SIGTERM, for an agent that is stopped at the same moment
    #[arg(
        long,
        env = "CREDLANE_DRAIN_DELAY",
        value_name = "DURATION",
        default_value = "0s",
        value_parser = humantime::parse_duration
    )]
    drain_delay: Duration,
    /// How long open requests may then take to finish
    #[arg(
        long,
        env = "CREDLANE_DRAIN_TIMEOUT",
        value_name = "DURATION",
        default_value = "25s",
        value_parser = humantime::parse_duration
    )]
    drain_timeout: Duration,
    #[command(flatten)]
    control: ControlSettings,
}

impl Serve {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        log::start_queue()?;
        let inputs = FileInputs::new(settings);
        let (config, warnings) = inputs.load()?;
        // Skip the warnings in a fleet, where rules normally name credentials that the file does
        // not declare.
        if settings.control_url.is_none() {
            warnings.log();
        }
        inputs.environment.conceal(&config)?;
        raise_file_limit();
        let state = State::create(settings)?;
        let files = PolicyFiles::of(&inputs, &config);
        files.check_sources(&state)?;
        files.warn_if_suspect(&state);
        block_on(self.serve(settings, state, inputs, config))
    }

    async fn serve(
        self,
        settings: &Settings,
        state: State,
        inputs: FileInputs,
        config: Config,
    ) -> anyhow::Result<ExitCode> {
        let mut stop = Stop::listen()?;
        let mut hang_up = signal(SignalKind::hangup())?;
        let listener = net::bind(settings.listen, "--listen")?;
        let status_listener = net::bind(settings.status_listen, "--status-listen")?;
        let proxy = listener.local_addr()?;
        let status = status_listener.local_addr()?;
        // Loading the system roots is the slowest step of start-up, so it runs in parallel.
        std::thread::spawn(net::system_roots);

        let (control_source, api) = match ControlSource::remote(settings, &inputs, &config)? {
            Some(remote) => (remote, None),
            None => {
                let builder = ControlBuilder {
                    settings,
                    state: &state,
                    environment: &inputs.environment,
                };
                let serving = builder
                    .serve(builder.bind(&self.control)?, self.control, Purpose::Sidecar)
                    .await?;
                (
                    ControlSource::embedded(serving.control, &inputs, &config).await?,
                    Some((serving.address, serving.url)),
                )
            }
        };
        let (control, api) = api.unzip();
        let rules = config.rules.len();
        let steps = next_steps(settings, &inputs.file, rules, api.is_some());
        let embedded = control_source.embedded.clone();
        let launch = Launch {
            password: password(settings, &inputs, &state)?,
            trust_folder: settings.trust_dir.clone().unwrap_or(state.trust()),
            audit_log: AuditLog::open(
                settings.audit_log.as_deref().unwrap_or(Path::new("-")),
                io::stdout(),
            )?,
            on_refusal: None,
            shared: Some(Running {
                listeners: control.into_iter().chain([status]).collect(),
                api,
                status: Some(reachable(status)),
                ..Running::default()
            }),
            state: state.clone(),
            inputs,
            config,
            control_source,
            listener,
        };
        let sidecar = launch.start().await?;
        let draining = CancellationToken::new();
        let status_server = match embedded {
            Some(control) => sidecar.status().including(control),
            None => sidecar.status(),
        };
        status_server.serve(status_listener, draining.clone());
        let control = control.map(tracing::field::display);
        tracing::info!(%proxy, control, %status, rules, state = %state.folder.display(), "ready");
        if settings.log_format == LogFormat::Text {
            output::note(steps);
        }

        loop {
            tokio::select! {
                _ = hang_up.recv() => sidecar.reload(),
                () = stop.received() => break,
            }
        }
        tracing::info!("draining; a second signal stops at once");
        draining.cancel();
        let got_second_signal = timeout(self.drain_delay, stop.received()).await.is_ok();
        let grace_period = if got_second_signal {
            Duration::ZERO
        } else {
            self.drain_timeout
        };
        sidecar.stop(timeout(grace_period, stop.received())).await;
        Ok(ExitCode::SUCCESS)
    }
}

/// The proxy's password. One is required beyond loopback, where anyone who reaches the port could
/// otherwise use the credentials.
fn password(
    settings: &Settings,
    inputs: &FileInputs,
    state: &State,
) -> anyhow::Result<Option<Secret>> {
    if let Some(given) = inputs.environment.variables.get("CREDLANE_PROXY_PASSWORD") {
        return Ok(Some(
            Secret::credential(given.expose()).context("CREDLANE_PROXY_PASSWORD")?,
        ));
    }
    if settings.listen.ip().is_loopback() {
        return Ok(None);
    }
    let kept = files::read_or_create(&state.proxy_password(), || Ok(crypto::random_token()))?;
    tracing::info!(
        "the proxy listens beyond loopback, so it needs the password in {}",
        state.proxy_password().display()
    );
    Ok(Some(Secret::credential(&kept).context(
        "proxy.password is damaged; delete it to get a new one",
    )?))
}

fn next_steps(settings: &Settings, file: &Path, rules: usize, has_pages: bool) -> String {
    let folder = settings
        .state_dir
        .as_ref()
        .and_then(|folder| Some(shlex::try_quote(folder.to_str()?).ok()?.into_owned()));
    let flag = folder
        .map(|folder| format!(" --state-dir {folder}"))
        .unwrap_or_default();
    let mut steps =
        format!("\nNext:\n  Point a shell at the proxy:     eval \"$(credlane env{flag})\"\n");
    if has_pages {
        steps += &format!("  Connect a tool in the browser:  credlane ui{flag}\n");
    }
    if rules == 0 {
        steps += &format!(
            "  Add rules to {}; it is read again whenever it changes.\n",
            file.display()
        );
    }
    steps
}
