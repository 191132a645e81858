//! `--help` and shell completions. Every command accepts every common option, so that one
//! environment serves them all, but shows only those that it uses.

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Arg, Command, CommandFactory, Parser};
use clap_complete::Shell;

use super::output;

const LOGS: &[&str] = &["log_level", "log_format"];
const FILE: &[&str] = &["config", "agent"];
const STORE: &[&str] = &["state_dir", "database_url", "master_key_file"];
const REMOTE: &[&str] = &["control_url", "allow_plain_http"];
const JSON: &[&str] = &["json"];

/// The common options that a top-level command uses, by id.
fn used_by(command: &str) -> Vec<&'static str> {
    let groups: &[&[&str]] = match command {
        "serve" => &[
            FILE,
            STORE,
            REMOTE,
            LOGS,
            &[
                "trust_dir",
                "listen",
                "control_listen",
                "status_listen",
                "audit_log",
            ],
        ],
        "run" => &[FILE, STORE, REMOTE, LOGS, &["audit_log"]],
        "control" => &[
            STORE,
            LOGS,
            &[
                "config",
                "control_listen",
                "status_listen",
                "allow_plain_http",
            ],
        ],
        "trust" => &[JSON, &["config", "state_dir"]],
        "check" => &[JSON, &["config"]],
        "env" => &[JSON, &["state_dir", "agent"]],
        "services" | "suggest" => &[JSON],
        "schema" | "completions" => &[],
        "backup" | "restore" | "migrate" | "rotate-key" => &[STORE, JSON],
        _ => &[FILE, STORE, REMOTE, JSON],
    };
    groups.concat()
}

pub fn parse<T: Parser>() -> T {
    T::try_parse().unwrap_or_else(|error| {
        let is_help = matches!(
            error.kind(),
            ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        );
        let tailored = is_help.then(|| tailored::<T>().try_get_matches().err());
        tailored.flatten().unwrap_or(error).exit()
    })
}

pub fn completions<T: CommandFactory>(shell: Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut without_unused::<T>(), "credlane", &mut script);
    output::print(String::from_utf8(script)?.trim_end())
}

fn tailored<T: CommandFactory>() -> Command {
    let root = T::command();
    let common = common_options(&root);
    root.mut_subcommands(|command| {
        let used = used_by(command.get_name());
        let show_if_used = |arg: &Arg| arg.clone().hide(!used.contains(&arg.get_id().as_str()));
        // These take the place of the root's, here and below.
        command.args(common.iter().map(show_if_used))
    })
}

/// clap_complete offers hidden options too, so here a command has only those that it uses.
fn without_unused<T: CommandFactory>() -> Command {
    let root = T::command();
    let common = common_options(&root);
    let root = root.mut_args(|arg| arg.global(false));
    root.mut_subcommands(|command| {
        let used = used_by(command.get_name());
        let is_used = |arg: &&Arg| used.contains(&arg.get_id().as_str());
        command.args(common.iter().filter(is_used))
    })
}

fn common_options(root: &Command) -> Vec<Arg> {
    let global = root.get_arguments().filter(|arg| arg.is_global_set());
    global.cloned().collect()
}
