//! The links that people have mailed to themselves: to sign in, or to confirm their address.

use std::net::IpAddr;
use std::time::Duration;

use super::issuing::{NewLink, issue};
use crate::access::Subject;
use crate::base::clock::{HOUR, MINUTE};
use crate::base::names::Email;
use crate::base::secret::{Secret, random};
use crate::platform::mail::{self, Envelope, letters};
use crate::platform::{ActorContext, Error, Result, claims};
use crate::store::{Code, LinkKind, User};

const SIGN_IN_LIFETIME: Duration = MINUTE.saturating_mul(15);
const CONFIRMATION_LIFETIME: Duration = HOUR;

/// The characters of a sign-in code. I, L, O and U are left out, since they are misread.
const CODE_ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/// Mails a link and a code, if that address may sign in. The caller is not told whether it may.
pub fn mail_a_sign_in(
    act: &ActorContext<'_>,
    email: &Email,
    attempt: &Secret,
    return_to: &str,
    client: IpAddr,
) -> Result<()> {
    let address = Subject::Email(email.clone());
    let is_admitted = match act.db.user_named(&address)? {
        Some(user) => user.status.is_admitted(),
        None => act.db.status_of_newcomer(&address)?.is_admitted(),
    };
    if !is_admitted {
        return Ok(());
    }
    let envelope = Envelope {
        kind: "sign-in",
        sender: Some(client.to_string()),
        recipient: email,
        wiki: None,
        lifetime: SIGN_IN_LIFETIME,
    };
    mail::post(act, envelope, || {
        let code = format!("{}-{}", random_half_of_a_code(), random_half_of_a_code());
        let new = NewLink {
            code: Some(code_of(attempt, &code)),
            ..NewLink::new(LinkKind::SignIn, email, return_to, SIGN_IN_LIFETIME)
        };
        let link = issue(act, new)?;
        Ok(letters::sign_in(act, link.expose(), &code, SIGN_IN_LIFETIME))
    })?;
    Ok(())
}

fn random_half_of_a_code() -> String {
    random::<4>().iter().map(|byte| char::from(CODE_ALPHABET[usize::from(byte % 32)])).collect()
}

/// Returns the stored form of a sign-in code, which counts only in its own `attempt`. `typed` may
/// be in any case, with any separators.
pub fn code_of(attempt: &Secret, typed: &str) -> Code {
    let typed = typed.to_ascii_uppercase().replace('O', "0").replace(['I', 'L'], "1");
    let letters: String = typed.chars().filter(char::is_ascii_alphanumeric).collect();
    Code { attempt: attempt.digest(), hash: attempt.derive(&letters).digest() }
}

/// Mails a link that confirms the address which `user` claims. It works only in a browser that is
/// signed in as `user`.
pub fn mail_a_confirmation(act: &ActorContext<'_>, user: &User) -> Result<()> {
    let email = claims::require_claimed_address(user)?;
    if act.config.mail.is_none() {
        return Err(Error::Conflict("this server sends no mail; ask the operator".into()));
    }
    let envelope = Envelope {
        lifetime: CONFIRMATION_LIFETIME,
        ..Envelope::from_the_actor(act, "confirmation", email, None)
    };
    let will_go_out = mail::post(act, envelope, || {
        let new = NewLink {
            maker: Some(user.id),
            ..NewLink::new(LinkKind::Confirmation, email, "/app/account", CONFIRMATION_LIFETIME)
        };
        let link = issue(act, new)?;
        Ok(letters::confirmation(act, link.expose()))
    })?;
    if !will_go_out {
        return Err(Error::Conflict("no more mail may go to that address now; try later".into()));
    }
    Ok(())
}
