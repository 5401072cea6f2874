//! `fleetkey device certify` and `fleetkey verify`

use std::path::PathBuf;

use anyhow::Result;
use fleetkey::storage::write_new_secret;
use fleetkey::{CertifiedResult, Home};

use crate::context::{Context, load};
use crate::output::{note, printable, say, say_json, time_json};
use crate::table::{self, Format};

#[derive(clap::Args)]
pub struct Certify {
    /// A SELECT over this device's tables
    select: String,
    /// What it is for, such as an invoice's number, so that it cannot be shown for another
    #[arg(long, value_name = "TEXT")]
    context: String,
    /// Where to write it
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,
}

#[derive(clap::Args)]
pub struct Verify {
    /// What `fleetkey device certify` wrote
    file: PathBuf,
    /// Refuse it unless it was made for this
    #[arg(long, value_name = "TEXT")]
    context: Option<String>,
    /// Check it with the fleet's public file and the relay, in place of a home
    #[arg(long, value_name = "FILE")]
    fleet: Option<PathBuf>,
}

pub fn certify(args: &Certify, context: &Context) -> Result<()> {
    anyhow::ensure!(
        args.out.as_os_str() != "-",
        "what is signed is shown on standard output, so give --out a file"
    );
    let device = context.device()?;
    let file = device.certify(&args.select, &args.context)?;
    write_new_secret(&args.out, &file)?;
    print(&device.verify(&file, None)?, context.json)?;
    note!("Whoever gets {} sees all of the above, and no other row.", args.out.display());
    Ok(())
}

pub fn verify(args: &Verify, context: &Context) -> Result<()> {
    let relay = context.relay()?;
    let result = match &args.fleet {
        Some(path) => {
            let fleet = load(path, fleetkey::fleet_from_pem)?;
            load(&args.file, |file| CertifiedResult::verify(&fleet, file, &relay))?
        }
        None => {
            let mut home = Home::open(context.folder()?)?;
            let heard =
                home.refresh(&relay.clone().with_patience(context.retry_for.unwrap_or_default()));
            if let Err(error) = &heard {
                note!(
                    "warning: a revocation that this home has not heard of would go unnoticed: {error}"
                );
            }
            load(&args.file, |file| home.verify(file, heard.is_ok().then_some(&relay)))?
        }
    };
    if let Some(wanted) = args.context.as_ref().filter(|wanted| **wanted != result.context) {
        anyhow::bail!(
            "it was made for \"{}\", not \"{}\"; ask its owner for another",
            printable(&result.context),
            printable(wanted)
        );
    }
    print(&result, context.json)?;
    note!(
        "A device of {} computed this from the rows that it held. That does not show the rows to be true.",
        result.class
    );
    Ok(())
}

fn print(result: &CertifiedResult, json: bool) -> std::io::Result<()> {
    let CertifiedResult { class, at, context, sql, table, .. } = result;
    if json {
        let mut json = table::to_json(table);
        (json["class"], json["at"]) = (class.as_str().into(), time_json(*at));
        (json["context"], json["sql"]) = (context.as_str().into(), sql.as_str().into());
        return say_json(&json);
    }
    say!(
        "class    {class}\nat       {at}\ncontext  {}\nsql      {}\n",
        printable(context),
        printable(sql)
    )?;
    table::print(table, Format::Table)
}
