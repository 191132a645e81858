//! The sandbox's own copies of files in /etc, so that names and users are found with no daemon.

use std::fs;

use nix::unistd::{User, geteuid};

use crate::sandbox::Layout;

/// ssh refuses to include a file that neither root nor the user owns, and root's files show as
/// nobody's.
const SSH_INCLUDES: &str = "/etc/ssh/ssh_config.d";
const SSH_POLICY: &str = "/etc/crypto-policies/back-ends/openssh.config";

pub fn add(layout: &mut Layout) {
    // Our DNS answers every name, so a search domain would always be added to a short one.
    let resolver = "nameserver 127.0.0.1\nsearch .\noptions ndots:0\n";
    layout.put("/etc/resolv.conf", resolver);

    // Every other name has to go to our DNS, or a captured connection would not show it.
    let system = rustix::system::uname();
    let machine = system.nodename().to_string_lossy();
    let hosts = format!("127.0.0.1 localhost {machine}\n::1 localhost ip6-localhost\n");
    layout.put("/etc/hosts", hosts);
    if let Ok(sources) = fs::read_to_string("/etc/nsswitch.conf") {
        let others = sources
            .lines()
            .filter(|line| !line.trim_start().starts_with("hosts"));
        let lines: Vec<_> = others.chain(["hosts: files dns\n"]).collect();
        layout.put("/etc/nsswitch.conf", lines.join("\n"));
    }

    add_account(layout);
    let included = fs::read_dir(SSH_INCLUDES).into_iter().flatten().flatten();
    for path in included.map(|file| file.path()).chain([SSH_POLICY.into()]) {
        if let Ok(text) = fs::read(&path) {
            layout.put(path, text);
        }
    }
}

/// An account in a directory service is looked up through a socket, which is hidden.
fn add_account(layout: &mut Layout) {
    let (Ok(Some(user)), Ok(accounts)) =
        (User::from_uid(geteuid()), fs::read_to_string("/etc/passwd"))
    else {
        return;
    };
    let id = user.uid.to_string();
    if accounts
        .lines()
        .all(|line| line.split(':').nth(2) != Some(&id))
    {
        let home = user.dir.display();
        let shell = user.shell.display();
        let line = format!("{}:x:{id}:{}::{home}:{shell}\n", user.name, user.gid);
        layout.put("/etc/passwd", line + &accounts);
    }
}
