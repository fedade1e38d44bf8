//! A guest's side of a call. Its page offers a pair of tracks for each other guest, and is told who has which.

use std::time::Duration;

use serde_json::json;
use str0m::Event;
use tokio::time::MissedTickBehavior;

use super::Publisher;
use crate::media::call::{Caller, Member, Voice};
use crate::media::fault::Fault;
use crate::media::webrtc::Sender;

const ROLL_INTERVAL: Duration = Duration::from_millis(200);

/// A pair of tracks, and the number of the connection that it carries.
struct Slot {
    sender: Sender,
    caller: Option<u64>,
}

/// Returns at the guest's goodbye.
pub async fn take_part(guest: &mut Publisher<'_>, mut caller: Caller) -> Result<(), Fault> {
    caller.set_has_video(guest.receiver.has_video());
    let mut slots =
        Vec::from_iter(Sender::all(&guest.connection).into_iter().map(|sender| Slot { sender, caller: None }));
    let (mut rolls, mut told) = (tokio::time::interval(ROLL_INTERVAL), String::new());
    rolls.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            event = guest.connection.next() => match event? {
                None => return Ok(()),
                Some(Event::KeyframeRequest(request)) => {
                    let slot = slots.iter().find(|slot| slot.sender.has_line(request.mid));
                    slot.and_then(|slot| slot.caller).into_iter().for_each(|other| caller.ask_for_keyframe(other));
                }
                Some(event) => guest.take(event)?.into_iter().for_each(|sample| caller.say(sample)),
            },
            _ = rolls.tick() => {
                if caller.take_keyframe_request() {
                    guest.receiver.want_keyframe();
                }
                let roll = seat_others(&caller, &mut slots);
                if roll != told && guest.connection.tell(&roll) {
                    told = roll;
                }
            }
            Some(voice) = caller.hear() => pass_on(&voice, &mut slots, guest, &caller)?,
        }
    }
}

fn pass_on(voice: &Voice, slots: &mut [Slot], guest: &mut Publisher, caller: &Caller) -> Result<(), Fault> {
    if let Some(slot) = slots.iter_mut().find(|slot| slot.caller == Some(voice.caller))
        && slot.sender.send(&voice.sample, &mut guest.connection)?
    {
        caller.note_received(voice, guest.connection.last_heard);
    }
    Ok(())
}

/// Gives each other guest a slot, and returns what the page is told.
fn seat_others(caller: &Caller, slots: &mut [Slot]) -> String {
    let (own, others) = caller.roll().unzip();
    let (others, mut seated): (Vec<(u64, bool, Member)>, _) = (others.unwrap_or_default(), Vec::new());
    for slot in slots.iter_mut() {
        slot.caller.take_if(|number| others.iter().all(|(other, ..)| other != number));
    }
    for (number, has_video, Member { name, is_muted, .. }) in others {
        let place_of = |wanted| slots.iter().position(|slot| slot.caller == wanted);
        let Some(at) = place_of(Some(number)).or_else(|| place_of(None)) else { continue };
        if slots[at].caller.replace(number).is_none() {
            slots[at].sender.start_over();
            caller.ask_for_keyframe(number);
        }
        seated.push(json!({"slot": at, "name": name, "muted": is_muted, "has_video": has_video}));
    }
    json!({"is_open": own.is_some(), "muted": own.is_some_and(|own| own.is_muted), "others": seated}).to_string()
}
