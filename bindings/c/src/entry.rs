//! The functions that C calls.

use alloc::sync::Arc;
use core::ffi::c_char;
use core::slice;

use fleetkey_device::{
    self as device, Error, Fact, Limits, Name, ProtocolError, Result, Transport,
};

use crate::callbacks::{self, Callbacks, Fault, array, missing, text};
use crate::traits::Tables;
use crate::types::{Device, FLEETKEY_FLASH_MIN, Status, Visit};

/// One visit to the relay: revocations, keys, answers and merges. On erased flash, any of these
/// functions first makes a new device. None keeps anything in RAM once it returns.
///
/// `visit` may be NULL. After a failure it is zero, though what was done before is kept.
///
/// # Safety
///
/// Every pointer, here and in `device`, is NULL or is as described.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fleetkey_sync(device: *const Device, visit: *mut Visit) -> Status {
    let mut counts = Visit::default();
    let sync = &mut |callbacks: &Callbacks, chip: &device::Device<'_>| {
        let Device { send, receive, row, table_count, .. } = *callbacks.description();
        require(&[(send.is_some(), "send"), (receive.is_some(), "receive")])?;
        require(&[(row.is_some() || table_count == 0, "row")])?;
        let made = chip.sync(callbacks, &Tables::of(callbacks)?)?;
        made.problems.iter().for_each(|problem| callbacks.report(true, problem));
        made.notes.iter().for_each(|note| callbacks.report(false, note));
        let device::Visit { shares, confirmations, led, answers, merges, releases, .. } = made;
        let (keys, problems) = (made.keys.len() as u32, made.problems.len() as u32);
        let come_back = made.come_back.map_or(0, |pause| pause.as_secs() as u32);
        counts = Visit {
            shares,
            confirmations,
            led,
            keys,
            answers,
            merges,
            releases,
            problems,
            come_back,
            tickets: made.tickets,
            handover: made.handover.unwrap_or(0),
            is_unit: made.is_unit,
        };
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe {
        let status = run(device, sync);
        if !visit.is_null() {
            visit.write(counts);
        }
        status
    }
}

/// Writes 32 bytes to `secret`, for another program. Every holder of the current key of `querier`
/// gets the same for the same `label`. `querier` may be NULL if there is only one. It uses no network.
///
/// # Safety
///
/// Every pointer, here and in `device`, is NULL or is as described.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fleetkey_export(
    device: *const Device,
    querier: *const c_char,
    label: *const c_char,
    secret: *mut u8,
) -> Status {
    // SAFETY: the caller's promise.
    unsafe {
        run(device, &mut |_, chip| {
            require(&[(!secret.is_null(), "secret")])?;
            let exported = chip.export(name(querier)?.as_ref(), text(label, "label")?)?;
            secret.cast::<[u8; 32]>().write(*exported.expose_secret());
            Ok(())
        })
    }
}

/// Sets `thousandths` to the epsilon that the noisy queries of `querier` have spent of `month`, which is
/// such as 202611. With NULL for `querier`, it is that of all queriers. It uses no network.
///
/// # Safety
///
/// Every pointer, here and in `device`, is NULL or is as described.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fleetkey_spent(
    device: *const Device,
    querier: *const c_char,
    month: u32,
    thousandths: *mut u32,
) -> Status {
    // SAFETY: the caller's promise.
    unsafe {
        run(device, &mut |_, chip| {
            require(&[(!thousandths.is_null(), "thousandths")])?;
            let month = callbacks::month(month)
                .ok_or(ProtocolError::Invalid("a month is such as 202611"))?;
            thousandths.write(chip.spent(name(querier)?.as_ref(), month)?.thousandths());
            Ok(())
        })
    }
}

/// Opens what `fleetkey seal` wrote. The content is shorter than `file`, and goes to `content`, which
/// must not overlap it. If `send` is set, a key that is not held is fetched from the relay.
///
/// After a failure `size` is 0, and `content` holds nothing of the file.
///
/// # Safety
///
/// Every pointer, here and in `device`, is NULL or is as described.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fleetkey_open(
    device: *const Device,
    file: *const u8,
    file_size: usize,
    content: *mut u8,
    capacity: usize,
    size: *mut usize,
) -> Status {
    let mut opened = 0;
    // SAFETY: the caller's promise. `content` may be uninitialised, so it is zeroed first.
    unsafe {
        let status = run(device, &mut |callbacks, chip| {
            require(&[(!content.is_null(), "content"), (!size.is_null(), "size")])?;
            let (file, capacity) = (array(file, file_size, "file")?, capacity.min(file_size));
            content.write_bytes(0, capacity);
            let relay = callbacks.description().send.map(|_| callbacks as &dyn Transport);
            opened = chip.open(file, slice::from_raw_parts_mut(content, capacity), relay)?;
            Ok(())
        });
        if !size.is_null() {
            size.write(opened);
        }
        status
    }
}

type Work<'a> = &'a mut dyn FnMut(&Callbacks, &device::Device<'_>) -> Result<()>;

/// # Safety
///
/// `device` is null, or it and its pointers are as described.
unsafe fn run(device: *const Device, work: Work<'_>) -> Status {
    // SAFETY: the caller's promise. Every copy of the callbacks is dropped before this returns.
    let callbacks = unsafe { device.as_ref().map(|device| Callbacks::new(*device)) };
    let Some(callbacks) = callbacks else { return Status::FleetkeyInvalid };
    let mut call = || match chip(&callbacks).and_then(|chip| work(&callbacks, &chip)) {
        Ok(()) => Status::FleetkeyOk,
        Err(error) => {
            callbacks.report(true, &error);
            status(&error)
        }
    };
    #[cfg(target_os = "none")]
    {
        let Device { memory, memory_size, scale, .. } = *callbacks.description();
        let least = crate::types::FLEETKEY_MEMORY_MIN * usize::from(scale.max(1));
        // SAFETY: the caller's promise. A status holds no allocation.
        let run = || unsafe { crate::runtime::with_heap(memory, memory_size, &mut call) };
        let status = (!memory.is_null() && memory_size >= least).then(run).flatten();
        status.unwrap_or_else(|| {
            callbacks.tell(true, c"invalid", c"memory is too small, or another call is running");
            Status::FleetkeyInvalid
        })
    }
    #[cfg(not(target_os = "none"))]
    call()
}

/// # Safety
///
/// `querier` is null, or a C string.
unsafe fn name(querier: *const c_char) -> Result<Option<Name>> {
    // SAFETY: the caller's promise.
    Ok(if querier.is_null() { None } else { Some(unsafe { text(querier, "querier") }?.parse()?) })
}

fn chip(callbacks: &Callbacks) -> Result<device::Device<'_>> {
    let described = callbacks.description();
    let (sign, mac) = (described.sign.is_some(), described.mac.is_some());
    require(&[
        (described.now.is_some(), "now"),
        (described.random.is_some(), "random"),
        (described.flash_read.is_some(), "flash_read"),
        (described.flash_write.is_some(), "flash_write"),
        (described.flash_erase.is_some(), "flash_erase"),
        (sign || !mac, "sign"),
        (mac || !sign, "mac"),
    ])?;
    if described.flash_size < FLEETKEY_FLASH_MIN * u32::from(described.scale.max(1)) {
        return Err(
            Fact::Invalid("flash_size is below FLEETKEY_FLASH_MIN times scale".into()).into()
        );
    }
    let chip = device::Device::new(callbacks, callbacks.chip_file()?);
    let chip = chip.within(Limits::chips(described.scale));
    Ok(if sign { chip.held_by(Arc::new(*callbacks)) } else { chip })
}

fn require(needs: &[(bool, &str)]) -> Result<()> {
    needs.iter().find(|(is_met, _)| !is_met).map_or(Ok(()), |(_, what)| Err(missing(what)))
}

fn status(error: &Error) -> Status {
    match &**error {
        Fact::Invalid(_) | Fact::Protocol(ProtocolError::Invalid(_)) => Status::FleetkeyInvalid,
        Fact::Platform(cause) if cause.0.downcast_ref() == Some(&Fault::Transport) => {
            Status::FleetkeyUnreachable
        }
        Fact::Unreachable { .. } => Status::FleetkeyUnreachable,
        Fact::Platform(_) | Fact::Protocol(ProtocolError::Holder(_)) => Status::FleetkeyHardware,
        Fact::Damaged => Status::FleetkeyDamaged,
        Fact::Protocol(ProtocolError::TooLarge { .. }) => Status::FleetkeyTooLarge,
        Fact::NoKey { .. }
        | Fact::NoSlot { .. }
        | Fact::NotHeld { .. }
        | Fact::Unconfirmed { .. }
        | Fact::Retired { .. }
        | Fact::Behind
        | Fact::HandoverDue
        | Fact::Closed { .. }
        | Fact::Lapsed { .. }
        | Fact::Protocol(ProtocolError::Expired { .. }) => Status::FleetkeyNoKey,
        _ => Status::FleetkeyRefused,
    }
}
