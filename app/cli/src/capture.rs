//! `tidegate capture`: asks a running gateway for one call's packets, or for dropped ones, and
//! writes the pcapng that it streams to a new file or to standard output. It never overwrites a
//! file.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption::IsbOsDrop;
use pcap_file::pcapng::{Block, PcapNgReader, PcapNgWriter};
use tidegate_admin::api::{CaptureRequest, GatewayRequest, REPLY_TIMEOUT, Request};
use tidegate_shared::DropCause;

use crate::target::Target;

fn reasons() -> clap::builder::PossibleValuesParser {
    DropCause::ALL.iter().map(|reason| reason.name()).into()
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true)))]
pub struct Options {
    /// What this context or termination, or on a relay this Call-ID, receives and sends
    #[arg(long, group = "what")]
    call: Option<String>,
    /// All dropped packets, or those of one counter
    #[arg(long, group = "what", value_name = "REASON", num_args = 0..=1, value_parser = reasons())]
    dropped: Option<Option<String>>,
    /// A new file, or - for standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
    /// Stop after so many packets
    #[arg(long, value_name = "COUNT", default_value_t = 10_000)]
    packets: u32,
    /// Stop after so long
    #[arg(long, default_value_t = 30)]
    seconds: u32,
    /// Keep so many bytes of each frame; 74 leaves out the audio of IPv6, and 54 that of IPv4
    #[arg(long, value_name = "BYTES")]
    snap: Option<u32>,
    #[command(flatten)]
    target: Target,
}

pub fn run(
    Options { call, dropped, output, packets, seconds, snap, target }: &Options,
) -> Result<()> {
    let (is_piped, name) = (output == "-", output.display());
    ensure!(
        !is_piped || !io::stdout().is_terminal(),
        "pcapng is not for a terminal; pipe it, or name a file"
    );
    ensure!(is_piped || !output.exists(), "{name} exists; name a new file");
    let request = CaptureRequest {
        call: call.clone(),
        reason: dropped.clone().flatten().and_then(|name| CaptureRequest::reason_named(&name)),
        packets: *packets as usize,
        seconds: *seconds as usize,
        snap: snap.map_or(CaptureRequest::WHOLE_FRAME, |snap| snap as usize),
    };
    let stream = target.send(&Request::Gateway(GatewayRequest::Capture(request)))?.into_stream();
    let timeout = REPLY_TIMEOUT + Duration::from_secs((*seconds).into());
    stream.get_ref().set_read_timeout(Some(timeout))?;
    let mut out: Box<dyn Write> = match is_piped {
        true => Box::new(io::stdout()),
        // The packets hold what people say, so only the owner may read the file.
        false => Box::new(
            File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(output)
                .with_context(|| format!("cannot write {name}"))?,
        ),
    };
    let (mut reader, mut writer) = (PcapNgReader::new(stream)?, PcapNgWriter::new(Vec::new())?);
    let mut flush = |writer: &mut PcapNgWriter<Vec<u8>>| {
        out.write_all(&std::mem::take(writer.get_mut())).and_then(|()| out.flush())
    };
    eprintln!("Capturing up to {packets} packets, for up to {seconds} s.");
    let (mut count, mut missed) = (0, None);
    // Each block is written out at once, so that the file is whole wherever it is interrupted.
    while let Some(block) = reader.next_block() {
        let (block, _) = block.context("the capture was cut off")?;
        match &block {
            Block::EnhancedPacket(_) => count += 1,
            Block::InterfaceStatistics(last) => {
                missed = last.options.iter().find_map(|option| {
                    if let IsbOsDrop(missed) = option { Some(*missed) } else { None }
                })
            }
            _ => {}
        }
        writer.write_block(&block)?;
        flush(&mut writer)?;
    }
    let missed = missed.with_context(|| format!("the gateway has gone after {count} packets"))?;
    eprintln!("{count} packets captured, and {missed} missed.");
    Ok(())
}
