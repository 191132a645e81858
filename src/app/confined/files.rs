//! Which of the user's files the sandbox hides, and which it makes read-only.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::unistd::{User, geteuid};
use serde::Deserialize;

use crate::app::inputs::DEFAULT_FILE;
use crate::app::sources::{Code, is_executable, is_script, named_files};
use crate::app::{
    Environment, FileInputs, Running, SandboxSettings, Settings, State, Usage, sources,
};
use crate::config::Config;
use crate::sandbox::{Layout, Reserved};

const XDG_FOLDERS: [(&str, &str); 3] = [
    (".config", "XDG_CONFIG_HOME"),
    (".local/share", "XDG_DATA_HOME"),
    (".cache", "XDG_CACHE_HOME"),
];

/// Files in the working folder that often set a key's variable.
const VARIABLE_FILES: [&str; 3] = [".env", ".env.local", ".envrc"];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct UsualPaths {
    key_stores: Vec<String>,
    stand_ins: BTreeMap<String, String>,
    start_up: Vec<String>,
    other_start_up: Vec<String>,
}

/// The part of the layout that does not depend on what the file says.
pub fn layout(
    flags: &SandboxSettings,
    settings: &Settings,
    state: &State,
    inputs: &FileInputs,
) -> anyhow::Result<Layout> {
    let environment = &inputs.environment;
    let mut layout = Layout {
        homes: homes(environment),
        tools: environment.program_folders(),
        temporary: environment.path("TMPDIR"),
        runtime: environment.path("XDG_RUNTIME_DIR"),
        hidden: existing("--hide", &flags.hide)?,
        shared: existing("--share", &flags.share)?,
        state: vec![state.folder.clone()],
        // Another credlane reads these again, and would follow a link that was put there.
        secrets: Running::all_secret_files(state),
        ..Layout::default()
    };
    // A later run may use the default folder, so the command must not be able to plant one.
    let in_homes = layout.homes.iter().map(|home| home.join(State::IN_HOME));
    for default in Vec::from_iter(in_homes.chain(State::default_folder())) {
        layout.reserved.push(Reserved::Folder(default.clone()));
        layout.state.push(default);
    }
    layout.state.extend(settings.master_key_file.clone());
    add_usual_paths(&mut layout, environment)?;
    add_sockets(&mut layout, environment);

    let audit_log = settings.audit_log.clone();
    let own_files = [inputs.file.clone(), DEFAULT_FILE.into()].into_iter();
    let own_files = own_files
        .chain(audit_log.filter(|log| log != "-" && log != "off"))
        .chain(Running::policy_files(state))
        .chain(settings.trust_dir.clone())
        .chain(environment.find_program("credlane"))
        .chain(
            std::env::args_os()
                .next()
                .map(PathBuf::from)
                .filter(|path| path.is_file()),
        )
        .chain([std::env::current_exe().context("cannot find credlane's own file")?]);
    layout.read_only.extend(own_files);
    Ok(layout)
}

pub fn add_config(
    layout: &mut Layout,
    config: &Config,
    environment: &Environment,
) -> anyhow::Result<()> {
    let identity = &config.identity;
    for path in config.secret_files() {
        layout.reserved.push(Reserved::EmptyFile(path.clone()));
        layout.secrets.push(path.clone());
    }
    add_commands(layout, config, environment);
    let workload_api = identity.workload_api.as_deref();
    layout.secrets.extend(
        workload_api
            .and_then(|address| address.strip_prefix("unix:"))
            .map(PathBuf::from),
    );
    let ca_files = config.ca_files.iter().map(|ca_file| ca_file.path.clone());
    layout.read_only.extend(ca_files);

    // A key is often exported by a start-up file, which the command has to be able to read.
    layout.mask = Some(Box::new(environment.masker(config)?));
    layout
        .variable_files
        .extend(VARIABLE_FILES.map(PathBuf::from));
    Ok(())
}

/// A `command` source runs outside the sandbox, so the agent must not change its code.
fn add_commands(layout: &mut Layout, config: &Config, environment: &Environment) {
    layout.read_only.extend(sources::program_folders(config));
    for command in config.commands() {
        if let Some(program) = &command.program {
            layout.reserved.push(Reserved::EmptyFile(program.clone()));
            layout.read_only.push(program.clone());
        }
        // A later run would take a program that was put earlier on `PATH`.
        let folders = environment.program_folders().into_iter();
        let searched = folders
            .filter(|folder| !command.name.contains('/') && !sources::is_system_folder(folder));
        for path in searched.map(|folder| folder.join(&command.name)) {
            layout.reserved.push(Reserved::AbsentFile(path.clone()));
            layout.read_only.push(path);
        }
        let code = Code::of(command, environment);
        layout.read_only.extend(code.programs);
        layout.read_only.extend(code.libraries);
        for (word, path) in named_files(command, environment) {
            match path.metadata() {
                Ok(file) if !file.is_file() => {}
                Ok(_) if is_executable(&path) => {}
                // It may be the secret itself.
                Ok(_) => layout.secrets.push(path),
                Err(_) if is_script(word) && path.parent().is_some_and(Path::is_dir) => {
                    layout.reserved.push(Reserved::AbsentFile(path.clone()));
                    layout.read_only.push(path);
                }
                Err(_) => {}
            }
        }
    }
}

/// `HOME`, and the account's own folder if that is another, as under `sudo -E`.
fn homes(environment: &Environment) -> Vec<PathBuf> {
    let account = User::from_uid(geteuid()).ok().flatten();
    let mut homes = Vec::from_iter(environment.path("HOME"));
    homes.extend(account.map(|account| account.dir));
    homes.retain(|home| home.is_absolute() && home.is_dir());
    homes.dedup();
    homes
}

fn existing(flag: &str, paths: &[PathBuf]) -> Result<Vec<PathBuf>, Usage> {
    for path in paths {
        if let Err(error) = path.metadata() {
            let path = path.display();
            return Err(Usage(format!("{flag} {path}: {error}; check the path")));
        }
    }
    Ok(paths.to_vec())
}

fn add_usual_paths(layout: &mut Layout, environment: &Environment) -> anyhow::Result<()> {
    let usual: UsualPaths = serde_saphyr::from_str(include_str!("paths.yaml"))?;
    let homes = layout.homes.clone();
    for entry in &usual.key_stores {
        layout.key_stores.extend(expand(entry, &homes, environment));
    }
    for (entry, text) in &usual.stand_ins {
        let paths = expand(entry, &homes, environment).into_iter();
        layout
            .stand_ins
            .extend(paths.map(|path| (path, text.clone())));
    }
    for entry in usual.start_up.iter().chain(&usual.other_start_up) {
        layout.start_up.extend(expand(entry, &homes, environment));
    }
    for entry in &usual.start_up {
        let reserve = if entry.ends_with('/') {
            Reserved::Folder
        } else {
            Reserved::AbsentFile
        };
        let paths = expand(entry, &homes, environment);
        layout.reserved.extend(paths.into_iter().map(reserve));
    }
    Ok(())
}

/// Every place that an entry of paths.yaml stands for.
fn expand(entry: &str, homes: &[PathBuf], environment: &Environment) -> Vec<PathBuf> {
    if let Some(variable) = entry.strip_prefix('$') {
        let value = environment.path(variable).unwrap_or_default();
        let paths = std::env::split_paths(&value);
        return paths.filter(|path| path.is_absolute()).collect();
    }
    let mut paths: Vec<_> = homes.iter().map(|home| home.join(entry)).collect();
    for (usual, variable) in XDG_FOLDERS {
        if let Ok(rest) = Path::new(entry).strip_prefix(usual) {
            paths.extend(environment.path(variable).map(|folder| folder.join(rest)));
        }
    }
    if entry.starts_with(".z") {
        paths.extend(environment.path("ZDOTDIR").map(|folder| folder.join(entry)));
    }
    paths
}

/// The sockets that variables name, such as `SSH_AUTH_SOCK`, and the folders where others come and go.
fn add_sockets(layout: &mut Layout, environment: &Environment) {
    let words = environment
        .values()
        .flat_map(|value| value.as_bytes().split(|byte| b":,;=".contains(byte)));
    let named = words
        .map(|word| Path::new(OsStr::from_bytes(word)))
        .filter(|path| path.is_absolute())
        .filter(|path| {
            path.metadata()
                .is_ok_and(|file| file.file_type().is_socket())
        });
    layout.sockets.extend(named.map(Path::to_owned));

    // A tmux that is started later would run any command for the agent.
    let tmux = environment.path("TMUX_TMPDIR").unwrap_or("/tmp".into());
    let tmux = tmux.join(format!("tmux-{}", geteuid()));
    layout.reserved.push(Reserved::Folder(tmux.clone()));
    let displays = ["/tmp/.X11-unix", "/tmp/.ICE-unix"].map(PathBuf::from);
    layout.key_stores.extend(displays.into_iter().chain([tmux]));
}
