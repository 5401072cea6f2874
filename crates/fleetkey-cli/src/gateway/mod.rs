//! `fleetkey gateway`: a serial line on one side, and HTTP on the other. It holds no key.

mod frame;
mod session;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context as _, Result, anyhow, bail};
use fleetkey::Relay;

use self::frame::{Frame, Heard};
use self::session::Session;
use crate::context::Context;
use crate::output::{note, printable, say};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  stty -F /dev/ttyUSB0 115200 raw -echo && fleetkey gateway --port /dev/ttyUSB0
  fleetkey gateway -- firmware/meter/emulate meter.elf meter1

It prints the lines that the chip logs, and ends when the line closes.")]
pub struct Args {
    /// The serial port, already set to raw mode and its speed
    #[arg(
        long,
        value_name = "PATH",
        required_unless_present = "command",
        conflicts_with = "command"
    )]
    port: Option<PathBuf>,
    /// After each visit, ask for another when a line comes on standard input, within a minute
    #[arg(long)]
    prompt: bool,
    /// An emulator to run, whose standard input and output are the line; its exit status is passed on
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub fn run(args: &Args, context: &Context) -> Result<ExitCode> {
    let relay = context.relay()?;
    if let Some(path) = &args.port {
        let port = File::options().read(true).write(true).open(path);
        let port = port.with_context(|| format!("cannot open {}", path.display()))?;
        return serve(&port, &port, &relay, args.prompt).map(|()| ExitCode::SUCCESS);
    }
    let (program, arguments) = args.command.split_first().context("give --port, or a command")?;
    let child =
        Command::new(program).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child = child.with_context(|| format!("cannot run {}", program.display()))?;
    let (from, to) = child.stdout.take().zip(child.stdin.take()).context("it has no pipes")?;
    let served = serve(from, to, &relay, args.prompt);
    if served.is_err() {
        child.kill()?;
    }
    let status = child.wait()?.code().and_then(|code| u8::try_from(code).ok());
    served.map(|()| status.map_or(ExitCode::FAILURE, ExitCode::from))
}

/// Answers each frame. A repeat gets the same answer again, and is not acted on twice.
fn serve(from: impl Read, mut to: impl Write, relay: &Relay, prompt: bool) -> Result<()> {
    let (mut from, mut session) = (BufReader::new(from), Session::default());
    let mut last: Option<Frame> = None;
    loop {
        let answer = match Frame::read(&mut from).context("cannot read the line")? {
            Heard::Closed => return Ok(()),
            Heard::Garbled => &Frame { kind: b'G', sequence: [0; 4], data: Vec::new() },
            Heard::Whole(frame) => match last.take().filter(|last| last.sequence == frame.sequence)
            {
                Some(repeat) => last.insert(repeat),
                None => {
                    let (kind, data) = match act(&frame, &mut session, relay, prompt) {
                        Ok(data) => (b'K', data),
                        Err(error) => {
                            note!("warning: the chip was turned away: {error:#}");
                            (b'N', Vec::new())
                        }
                    };
                    last.insert(Frame { kind, sequence: frame.sequence, data })
                }
            },
        };
        match answer.write(&mut to) {
            // The chip has lost power, and what it last sent is still to be read.
            Err(closed) if closed.kind() == io::ErrorKind::BrokenPipe => {}
            written => written.map_err(|cause| anyhow!("cannot write to the line: {cause}"))?,
        }
    }
}

fn act(frame: &Frame, session: &mut Session, relay: &Relay, prompt: bool) -> Result<Vec<u8>> {
    match frame.kind {
        b'B' => *session = Session::default(),
        b'M' => session.add(&frame.data)?,
        b'S' => return session.send(relay),
        b'R' => return session.read(&frame.data),
        b'L' => say!("{}", printable(&String::from_utf8_lossy(&frame.data)))?,
        b'D' => {
            return Ok(vec![u8::from(prompt && io::stdin().read_line(&mut String::new())? > 0)]);
        }
        _ => bail!("it sent a frame of an unknown kind"),
    }
    Ok(Vec::new())
}
