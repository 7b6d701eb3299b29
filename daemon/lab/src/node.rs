//! One node: its namespaces, and the processes in them.

use crate::root::{self, Bind};
use anyhow::{Context, anyhow, bail};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tempfile::TempDir;

const NAMESPACES: [(&str, CloneFlags); 4] = [
    ("net", CloneFlags::CLONE_NEWNET),
    ("uts", CloneFlags::CLONE_NEWUTS),
    ("pid", CloneFlags::CLONE_NEWPID),
    ("mnt", CloneFlags::CLONE_NEWNS),
];
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The node's first process. When our end of its input closes it ends, and the kernel ends the rest.
const INIT: &str = "mount -t proc proc /proc 2>/dev/null; echo; cat >/dev/null; :";

/// What a node is made from.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct NodeSpec {
    /// Its host name.
    pub name: String,
    /// The files that it sees in other places than the host does.
    pub binds: Vec<Bind>,
    /// Variables for its processes.
    pub env: Vec<(String, String)>,
}

impl NodeSpec {
    /// A node in which `program` is the `steadyd` command.
    pub fn new(name: &str, program: &Path) -> NodeSpec {
        NodeSpec {
            name: name.into(),
            binds: vec![Bind::new(program, "/usr/local/bin/steadyd")],
            env: Vec::new(),
        }
    }
}

/// A host with a network of its own. Dropping it ends everything in it.
#[derive(Debug)]
pub struct Node {
    spec: NodeSpec,
    init: Child,
    namespaces: Vec<(File, CloneFlags)>,
    processes: Mutex<Vec<Process>>,
    directory: TempDir,
}

/// A program that runs in a node.
#[derive(Debug, Clone)]
pub struct Process {
    child: Arc<Mutex<Child>>,
    log: PathBuf,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Namespaces belong to threads, so each visit is made by a thread that ends afterwards.
fn on_new_thread<T: Send>(work: impl FnOnce() -> anyhow::Result<T> + Send) -> anyhow::Result<T> {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Node {
    /// Makes the namespaces, with `lo` up and nothing else.
    pub fn new(spec: NodeSpec) -> anyhow::Result<Node> {
        let directory = tempfile::Builder::new().prefix("steadyd-lab-").tempdir()?;
        let scratch = directory.path().join("root");
        let run = directory.path().join("run");
        [&scratch, &run].into_iter().try_for_each(fs::create_dir)?;
        let mut init = on_new_thread(|| {
            unshare(NAMESPACES.iter().map(|(_, flag)| *flag).collect())
                .context("cannot make namespaces: run as root")?;
            nix::unistd::sethostname(&spec.name)?;
            root::enter(&scratch, &run, &spec.binds)?;
            let mut shell = Command::new("/bin/sh");
            shell.args(["-c", INIT]).env("PATH", PATH).process_group(0);
            Ok(shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?)
        })
        .with_context(|| format!("cannot make node {}", spec.name))?;
        init.stdout.take().map(|mut ready| ready.read_exact(&mut [0])).transpose()?;
        let open =
            |&(name, flag)| Ok((File::open(format!("/proc/{}/ns/{name}", init.id()))?, flag));
        let namespaces = NAMESPACES.iter().map(open).collect::<std::io::Result<_>>()?;
        let node = Node { spec, init, namespaces, processes: Mutex::default(), directory };
        node.run(&["ip", "link", "set", "lo", "up"])?;
        Ok(node)
    }

    /// Its host name.
    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// The process whose namespaces are the node's, for `nsenter`.
    pub fn pid(&self) -> u32 {
        self.init.id()
    }

    /// The host's path of the node's `/run`.
    pub fn run_directory(&self) -> PathBuf {
        self.directory.path().join("run")
    }

    /// Runs a closure inside the node. Sockets that it opens stay in the node's network.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> anyhow::Result<T> {
        on_new_thread(|| {
            unshare(CloneFlags::CLONE_FS)?;
            self.namespaces.iter().try_for_each(|(file, flag)| setns(file, *flag))?;
            Ok(work())
        })
    }

    fn launch(&self, words: &[&str], stdout: Stdio, stderr: Stdio) -> anyhow::Result<Child> {
        let (program, arguments) = words.split_first().context("a command is empty")?;
        let mut command = Command::new(program);
        command.args(arguments).env_clear().env("PATH", PATH).envs(self.spec.env.iter().cloned());
        // In a group of its own, Ctrl-C reaches us alone, and we end it in good order.
        command.process_group(0).stdin(Stdio::null()).stdout(stdout).stderr(stderr);
        self.enter(|| command.spawn())?.map_err(|error| match (error.kind(), *program) {
            (std::io::ErrorKind::NotFound, "ip") => anyhow!("a lab needs the `ip` command: install iproute2"),
            (std::io::ErrorKind::NotFound, _) => anyhow!(
                "node {} needs `{program}`: a lab runs this machine's programs and no images, so install it here",
                self.name()
            ),
            _ => anyhow!("cannot run `{program}` in node {}: {error}", self.name()),
        })
    }

    /// Runs a command to its end, whatever its exit status.
    pub fn output(&self, words: &[&str]) -> anyhow::Result<Output> {
        Ok(self.launch(words, Stdio::piped(), Stdio::piped())?.wait_with_output()?)
    }

    /// Runs a command that must succeed, and gives what it printed.
    pub fn run(&self, words: &[&str]) -> anyhow::Result<String> {
        let output = self.output(words)?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            bail!("`{}` failed in node {}: {}", words.join(" "), self.name(), said.trim());
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Starts a program whose output goes to a log of its own.
    pub fn spawn(&self, words: &[&str]) -> anyhow::Result<Process> {
        let mut processes = lock(&self.processes);
        let log = self.directory.path().join(format!("{}.log", processes.len()));
        let file = File::create(&log)?;
        let child = self.launch(words, file.try_clone()?.into(), file.into())?;
        let process = Process { child: Arc::new(Mutex::new(child)), log };
        processes.push(process.clone());
        Ok(process)
    }

    /// Every program that has been started with [`Node::spawn`].
    pub fn processes(&self) -> Vec<Process> {
        lock(&self.processes).clone()
    }

    /// Sets a kernel parameter of the node's network, such as `net.ipv4.ip_forward`.
    pub fn sysctl(&self, name: &str, value: &str) -> anyhow::Result<()> {
        let path = name.replace('.', "/");
        // Any other would change the host.
        if !path.starts_with("net/") {
            bail!(
                "node {}: sysctl {name} is not under `net.`, so a lab cannot set it",
                self.name()
            );
        }
        self.enter(|| fs::write(Path::new("/proc/sys").join(path), value))?
            .with_context(|| format!("node {}: cannot set sysctl {name}", self.name()))
    }

    /// Joins two nodes with a veth pair, and sets both ends up.
    pub fn link(&self, interface: &str, other: &Node, other_interface: &str) -> anyhow::Result<()> {
        let here = self.pid().to_string();
        let there = other.pid().to_string();
        // Run from outside, where both processes can be seen. The ends are born in the nodes.
        let mut add = Command::new("ip");
        add.env("PATH", PATH)
            .args(["link", "add", "name", interface, "netns", &here, "type", "veth"]);
        let output = add.args(["peer", "name", other_interface, "netns", &there]).output()?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            bail!(
                "cannot link {}:{interface} to {}:{other_interface}: {}",
                self.name(),
                other.name(),
                said.trim()
            );
        }
        self.run(&["ip", "link", "set", "dev", interface, "up"])?;
        other.run(&["ip", "link", "set", "dev", other_interface, "up"]).map(drop)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.init.kill().ok();
        // The first process cannot finish until the others have been reaped.
        for process in self.processes() {
            lock(&process.child).wait().ok();
        }
        self.init.wait().ok();
    }
}

impl Process {
    /// Its process ID, as the host sees it.
    pub fn pid(&self) -> u32 {
        lock(&self.child).id()
    }

    /// Sends it a signal such as `SIGTERM`, unless it has ended.
    pub fn signal(&self, name: &str) -> anyhow::Result<()> {
        let mut child = lock(&self.child);
        if child.try_wait()?.is_none() {
            kill(Pid::from_raw(child.id() as i32), name.parse::<Signal>()?)?;
        }
        Ok(())
    }

    /// How it ended, if it has.
    pub fn status(&self) -> Option<ExitStatus> {
        lock(&self.child).try_wait().ok().flatten()
    }

    /// The file that its output goes to.
    pub fn log_path(&self) -> &Path {
        &self.log
    }

    /// What it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}
