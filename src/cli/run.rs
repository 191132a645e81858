//! `credlane run`.

mod refusals;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;

use self::refusals::Refusals;
use super::child::{self, Exit, Supervisor};
use super::viewpoint::{Viewpoint, require_keys};
use super::{block_on, output};
use crate::app::{
    AuditLog, Confined, ControlBuilder, ControlSource, FileInputs, InheritedNetwork, Launch,
    PolicyFiles, SandboxSettings, Settings, State, Usage, clear_keys,
};
use crate::config::Config;
use crate::credentials::is_of_a_source;
use crate::secret::Secret;
use crate::{crypto, log, net};

/// How long to wait for the command's last connections, so that their audit lines are written.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);

const FIRST_FEED_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    viewpoint: Viewpoint,
    #[command(flatten)]
    sandbox: SandboxSettings,
    /// Reload the file when it changes. The command can then change its own rules if it can write
    /// there
    #[arg(long)]
    watch: bool,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let supervisor = Supervisor::start()?;
        log::start_queue()?;
        let mut inputs = self.viewpoint.inputs(settings);
        inputs.has_fixed_rules = !self.watch;
        inputs.has_fixed_commands = true;
        inputs.sandbox = self.sandbox.egress(settings)?;
        // Reading a pipe would block until its writer closes it.
        if !inputs.is_named && inputs.file.exists() && !inputs.file.is_file() {
            let file = inputs.file.display();
            return Err(Usage(format!(
                "{file} is not a regular file; replace it, and run `credlane trust`"
            ))
            .into());
        }
        inputs.inherited = InheritedNetwork::read(&inputs.environment, &State::locate(settings)?);
        let (config, warnings) = inputs.load()?;
        // Other warnings are left to `check`, since standard error is the command's.
        if config.digest.is_some() && config.rules.is_empty() && !inputs.is_named {
            warnings.log();
        }
        let state = State::create(settings)?;
        let files = PolicyFiles::of(&inputs, &config);
        if self.sandbox.is_on {
            files.require_trusted(&state)?;
        }
        files.check_sources(&state)?;
        let supervision = files.supervise(&state)?;
        // A shell can pass us children of its own, as for `> >(tee log)`.
        let inherited = child::children();
        let outcome = self.proxy_and_run(settings, state, inputs, config, &supervisor);
        let is_agents = |pid: &u32| !inherited.contains(pid) && !is_of_a_source(*pid);
        let has_left_processes = child::children().iter().any(is_agents);
        match supervision.end(has_left_processes) {
            Ok(changed) => changed.iter().for_each(|file| {
                output::note(format_args!(
                    "credlane: {} changed while the command ran. No run picks it up until \
                     `credlane trust`.",
                    output::printable(&file.to_string_lossy())
                ));
            }),
            Err(error) => output::note(format_args!(
                "credlane: cannot record that the command ended: {error:#}"
            )),
        }
        log::flush();
        outcome.map(Exit::imitate)
    }

    fn proxy_and_run(
        &self,
        settings: &Settings,
        state: State,
        inputs: FileInputs,
        config: Config,
        supervisor: &Supervisor,
    ) -> anyhow::Result<Exit> {
        let start_sandbox = || Confined::start(&self.sandbox, settings, &state, &inputs);
        let mut confined = self.sandbox.is_on.then(start_sandbox).transpose()?;
        let mut environment = inputs.environment.without_secrets(&config)?;
        inputs.environment.conceal(&config)?;
        let services = inputs.services.clone();
        let summary = summary(&inputs, &config);
        // Use a private bundle, since this run's `caFiles` may differ from those of a `serve` on
        // the same state folder. A sandbox has a copy, and must not be able to write to ours.
        let temporary = match confined {
            Some(_) => state.folder.clone(),
            None => std::env::temp_dir(),
        };
        let private_trust = tempfile::Builder::new()
            .prefix("credlane-")
            .tempdir_in(temporary)
            .or_else(|_| tempfile::tempdir_in(&state.folder))?;

        let refusals = Refusals::default();
        let outcome = block_on(async {
            let control_source = match ControlSource::remote(settings, &inputs, &config)? {
                Some(remote) => remote,
                None => {
                    let control = ControlBuilder {
                        settings,
                        state: &state,
                        environment: &inputs.environment,
                    }
                    .open()
                    .await?;
                    ControlSource::embedded(control, &inputs, &config).await?
                }
            };
            let (listener, password) = match &confined {
                // Only the command can reach this port, and many clients cannot give a password.
                Some(confined) => (confined.proxy_listener()?, None),
                None => (
                    net::bind((Ipv4Addr::LOCALHOST, 0).into(), "port")?,
                    Some(Secret::new(crypto::random_token())),
                ),
            };
            let sidecar = Launch {
                control_source,
                listener,
                password,
                trust_folder: settings
                    .trust_dir
                    .clone()
                    .unwrap_or(private_trust.path().to_owned()),
                audit_log: AuditLog::open(
                    settings.audit_log.as_deref().unwrap_or(Path::new("off")),
                    io::stderr(),
                )?,
                on_refusal: Some(refusals.teller()),
                shared: None,
                state,
                inputs,
                config,
            }
            .start()
            .await?;
            tokio::time::timeout(FIRST_FEED_TIMEOUT, sidecar.policy.until_ready())
                .await
                .context("the control plane sent no policy")?;
            require_keys(&services, &sidecar.policy.latest().snapshot)?;

            // From here there is something to clean up, so a signal must not end this process.
            let spawner = supervisor.spawner();
            let exports = match &mut confined {
                Some(confined) => confined.furnish(&sidecar)?,
                None => sidecar.exports(),
            };
            if io::stderr().is_terminal() {
                output::note(summary);
            }
            for warning in clear_keys::warnings(&environment, &exports) {
                output::warn(warning);
            }
            environment.extend(exports.into_variables());
            log::flush();
            log::share_terminal(true);
            let child = spawner
                .spawn(&self.command, environment, confined.as_mut())
                .context("cannot start the command")?;
            // Raise the limit after spawning, so that the child does not inherit it.
            super::signals::raise_file_limit();
            let exit = child.wait(|| sidecar.reload()).await?;
            // This ends whatever the command left running.
            drop(confined.take());
            sidecar.stop(tokio::time::sleep(DRAIN_TIMEOUT)).await;
            Ok(exit)
        });
        log::share_terminal(false);
        refusals.summarize();
        outcome
    }
}

fn summary(inputs: &FileInputs, config: &Config) -> String {
    let mut summary = match config.digest {
        Some(_) => format!(
            "credlane: rules from {}",
            output::printable(&inputs.file.to_string_lossy())
        ),
        None => "credlane: no file".to_owned(),
    };
    if !inputs.has_fixed_rules {
        summary += " (watched)";
    }
    let services: Vec<_> = inputs
        .services
        .iter()
        .map(|service| &*service.name)
        .collect();
    if !services.is_empty() {
        summary += &format!("; services: {}", services.join(", "));
    }
    match inputs.sandbox {
        Some(_) => summary + "; the command is confined",
        None => summary + "; the command is not confined",
    }
}
