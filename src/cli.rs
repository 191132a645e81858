//! The command line.

mod admin;
mod allow_list;
mod check;
mod child;
mod control;
mod doctor;
mod env;
mod explain;
mod help;
mod output;
mod run;
mod serve;
mod services;
mod signals;
mod store;
mod suggest;
mod trust;
mod viewpoint;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::str::FromStr;
use std::sync::atomic::Ordering;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};
use tokio::runtime::Builder;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::prelude::*;

use crate::app::{LogFormat, Settings, Usage};
use crate::config::{self, Report};
use crate::log;
use crate::protocol::{Refused, Unauthorized};

/// A sidecar egress proxy that authenticates an AI agent's requests, so the agent holds no secret.
#[derive(Parser)]
#[command(name = "credlane", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Subcommand)]
enum Command {
    /// Run the sidecar: the proxy, and a control plane unless --control-url names one
    Serve(serve::Serve),
    /// Run one command behind a private proxy
    Run(run::Run),
    /// Show where the file would send each key, and let `run` pick it up again
    Trust(trust::Trust),
    /// Run the control plane alone, for a fleet
    Control(crate::app::ControlSettings),
    /// Validate the file; reads no secret and writes nothing
    Check,
    /// Check this machine and the set-up, and say how to mend what is wrong
    Doctor(doctor::Doctor),
    /// Say what would happen to a request, and why; sends nothing
    Explain(explain::Explain),
    /// Print the `egress.allow` list that would let an audit log's traffic through under `deny`
    Suggest(suggest::Suggest),
    /// List the built-in services, for --service
    Services,
    /// Print the `export` lines that point a shell at a running `serve`
    Env,
    /// Print the file's JSON Schema, for an editor
    Schema,
    /// Print the script that completes commands in a shell
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    #[command(flatten)]
    Admin(admin::Admin),
    #[command(flatten)]
    Store(store::Maintenance),
}

/// Runs credlane with the process's arguments, and returns its exit status.
pub fn main() -> ExitCode {
    if let Some(status) = child::run_helper() {
        return status;
    }
    let Cli { command, settings } = help::parse();
    let is_server = matches!(command, Command::Serve(_) | Command::Control(_));
    let default_level = if is_server { Level::INFO } else { Level::WARN };
    start_logging(&settings, default_level);
    let outcome = match command {
        Command::Serve(serve) => serve.run(&settings),
        Command::Run(run) => run.run(&settings),
        Command::Trust(trust) => trust.run(&settings),
        Command::Check => check::run(&settings),
        Command::Doctor(doctor) => doctor.run(&settings),
        Command::Explain(explain) => explain.run(&settings),
        Command::Suggest(suggest) => suggest.run(&settings),
        Command::Services => services::run(&settings),
        Command::Schema => config::schema().and_then(|schema| output::json(&schema)),
        Command::Completions { shell } => help::completions::<Cli>(shell),
        Command::Env => env::run(&settings),
        Command::Control(control_settings) => control::run(&settings, control_settings),
        Command::Admin(admin) => admin.run(&settings),
        Command::Store(maintenance) => maintenance.run(&settings),
    };
    let status = outcome.unwrap_or_else(|error| {
        match error.downcast_ref::<Report>() {
            Some(report) => output::note(report),
            // These are in a control plane's words, which may quote anyone's.
            None if error.is::<Refused>() || error.is::<Unauthorized>() => {
                output::note(output::printable(&format!("credlane: {error:#}")));
            }
            None => output::note(format_args!("credlane: {error:#}")),
        }
        if let Some(next_step) = crate::control::next_step(&error) {
            output::note(format_args!("credlane: {next_step}"));
        }
        let is_misuse = error.is::<Report>() || error.is::<Usage>();
        ExitCode::from(if is_misuse { 2 } else { 1 })
    });
    log::flush();
    status
}

/// Parses one of an enum's words, and lists them in the help.
fn keyword<T>() -> impl TypedValueParser<Value = T>
where
    T: strum::VariantArray
        + FromStr<Err = strum::ParseError>
        + Into<&'static str>
        + Copy
        + Send
        + Sync,
{
    PossibleValuesParser::new(T::VARIANTS.iter().map(|&variant| variant.into()))
        .try_map(|word| word.parse())
}

fn start_logging(settings: &Settings, default_level: Level) {
    // Libraries log raw frames and queries at their lower levels, and those can hold secrets.
    let filter = Targets::new()
        .with_default(Level::ERROR)
        .with_target("credlane", settings.log_level.unwrap_or(default_level));
    let layer = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false);
    output::IS_LOG_JSON.store(settings.log_format == LogFormat::Json, Ordering::Relaxed);
    let layer = match settings.log_format {
        LogFormat::Json => layer
            .with_writer(|| log::JsonStderr)
            .json()
            .flatten_event(true)
            .boxed(),
        LogFormat::Text => layer
            .with_writer(|| log::Stderr)
            .with_ansi(io::stderr().is_terminal())
            .fmt_fields(debug_fn(log::write_field).delimited(" "))
            .boxed(),
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(filter)
        .init();
}

/// Runs `work`, then drops whatever it left running without waiting for it.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    // One agent needs few threads, however many cores the machine has.
    let mut builder = Builder::new_current_thread();
    if let Some(workers @ 2..) = std::thread::available_parallelism()
        .ok()
        .map(|cores| cores.get().min(4))
    {
        builder = Builder::new_multi_thread();
        builder.worker_threads(workers);
    }
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(std::time::Duration::from_millis(200));
    outcome
}

#[test]
fn every_command_is_well_formed() {
    let root = <Cli as clap::CommandFactory>::command();
    let mut commands = vec![&root];
    while let Some(command) = commands.pop() {
        for argument in command.get_arguments() {
            assert!(
                argument.get_help().is_some(),
                "{command}: {} has no help",
                argument.get_id()
            );
        }
        commands.extend(command.get_subcommands());
    }
    root.debug_assert();
}
