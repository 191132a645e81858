//! The programs, scripts and libraries of a `command` source, as far as they can be told.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::is_system_folder;
use crate::app::Environment;
use crate::source::Command;

const SCRIPT_ENDINGS: [&str; 8] = ["sh", "bash", "py", "js", "mjs", "ts", "rb", "pl"];
const MAX_SCRIPT_BYTES: u64 = 64 * 1024;

/// A folder that holds one of these is one installation: a virtual environment, conda's, Homebrew,
/// Google's SDK or a version manager.
const INSTALLATION_MARKS: [&str; 5] = ["pyvenv.cfg", "conda-meta", "Cellar", ".install", "shims"];
/// Where any other program in a `bin` keeps its parts.
const LIBRARY_FOLDERS: [&str; 3] = ["lib", "lib64", "libexec"];

#[derive(Default)]
pub struct Code {
    /// The program, the scripts that its arguments name, and their interpreters.
    pub programs: Vec<PathBuf>,
    pub libraries: Vec<PathBuf>,
    /// The last part of each word in the command and its scripts, such as `aws` or `boto3`.
    pub names: Vec<String>,
    /// The command as one line, and each line of its scripts.
    pub(super) lines: Vec<String>,
    /// The folders of its scripts.
    pub(super) script_folders: Vec<PathBuf>,
}

impl Code {
    pub fn of(command: &Command, environment: &Environment) -> Self {
        let mut code = Self::default();
        code.programs.extend(command.program.clone());
        let scripts = named_files(command, environment)
            .filter(|(word, path)| path.is_file() && (is_script(word) || is_executable(path)));
        code.programs.extend(scripts.map(|(_, path)| path));

        let mut paths = code.programs.clone();
        let mut scripts = Vec::from_iter(paths.iter().filter_map(|path| script_text(path)));
        // An interpreter takes a script of any name.
        if scripts.is_empty() {
            let mut named = named_files(command, environment).map(|(_, path)| path);
            let first = named.find(|path| path.is_file());
            scripts.extend(first.as_deref().and_then(script_text));
            paths.extend(first);
        }
        let real = Vec::from_iter(paths.iter().flat_map(|path| path.canonicalize()));
        let folders = paths.iter().chain(&real).filter_map(|path| path.parent());
        code.script_folders = folders.map(Path::to_owned).collect();

        let mut texts = vec![format!("{} {}", command.name, command.arguments.join(" "))];
        for script in scripts {
            let first_line = script.strip_prefix("#!").unwrap_or_default();
            let interpreter = first_line.split_whitespace().next();
            code.programs.extend(interpreter.map(PathBuf::from));
            let lines = script.lines().map(str::trim_start);
            let lines = lines.filter(|line| !line.starts_with('#') || line.starts_with("#!"));
            texts.extend(lines.map(str::to_owned));
        }
        let is_break = |letter: char| !letter.is_alphanumeric() && !"-_./".contains(letter);
        let words = texts.iter().flat_map(|text| text.split(is_break));
        let names = words.filter_map(|word| word.rsplit('/').next());
        code.names = names.map(str::to_owned).collect();
        code.names.sort();
        code.names.dedup();
        code.lines = texts;

        let home = environment.path("HOME").unwrap_or_default();
        code.libraries = code.find_libraries(command, &home);
        code
    }

    fn find_libraries(&self, command: &Command, home: &Path) -> Vec<PathBuf> {
        // These hold far more than one program, and the agent has to be able to write there.
        let own = [home, &home.join(".local"), &command.folder, Path::new(".")];
        let own = Vec::from_iter(own.iter().flat_map(|folder| folder.canonicalize()));
        let is_private = |folder: &Path| {
            let real = folder.canonicalize();
            real.is_ok_and(|real| !own.iter().any(|own| own.starts_with(&real)))
                && !is_system_folder(folder)
        };

        let mut libraries = Vec::new();
        for program in &self.programs {
            let real = program.canonicalize().unwrap_or_default();
            // An installer puts a link on `PATH`, and leaves the program among its parts.
            let among_parts = real.parent().filter(|_| program.is_symlink());
            libraries.extend(
                among_parts
                    .filter(|folder| is_private(folder))
                    .map(Path::to_owned),
            );
            for folder in [program.parent(), real.parent()].into_iter().flatten() {
                let Some(top) = folder.parent().filter(|top| is_private(top)) else {
                    continue;
                };
                if INSTALLATION_MARKS
                    .iter()
                    .any(|mark| top.join(mark).exists())
                {
                    libraries.push(top.to_owned());
                } else if folder.ends_with("bin") {
                    libraries.extend(LIBRARY_FOLDERS.map(|name| top.join(name)));
                }
            }
        }
        // Python runs what `pip install --user` left there, whatever the script imports.
        if self.names.iter().any(|name| name.starts_with("python")) {
            let entries = fs::read_dir(home.join(".local/lib")).into_iter().flatten();
            let versions = entries
                .flatten()
                .filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"python"));
            libraries.extend(versions.map(|entry| entry.path()));
        }
        libraries.retain(|folder| folder.is_dir() && is_private(folder));
        libraries.sort();
        libraries.dedup();
        libraries
    }
}

/// Each word of the arguments, and the path that it would stand for.
pub fn named_files<'a>(
    command: &'a Command,
    environment: &'a Environment,
) -> impl Iterator<Item = (&'a str, PathBuf)> {
    let words = command.words();
    words.map(move |word| (word, path_of(word, command, environment)))
}

pub(super) fn path_of(word: &str, command: &Command, environment: &Environment) -> PathBuf {
    let in_home = ["~/", "$HOME/", "${HOME}/"]
        .iter()
        .find_map(|start| word.strip_prefix(start));
    match (in_home, environment.path("HOME")) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => command.folder.join(word),
    }
}

pub fn is_script(word: &str) -> bool {
    let ending = word.rsplit_once('.').unwrap_or_default().1;
    !word.contains(char::is_whitespace)
        && (word.starts_with("./") || SCRIPT_ENDINGS.contains(&ending))
}

pub fn is_executable(path: &Path) -> bool {
    path.metadata()
        .is_ok_and(|file| file.permissions().mode() & 0o111 != 0)
}

/// None for a program in machine code.
fn script_text(path: &Path) -> Option<String> {
    let mut bytes = Vec::new();
    let file = path.is_file().then(|| File::open(path).ok()).flatten()?;
    file.take(MAX_SCRIPT_BYTES).read_to_end(&mut bytes).ok()?;
    (!bytes.contains(&0)).then(|| String::from_utf8_lossy(&bytes).into_owned())
}
