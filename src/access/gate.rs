//! Checks passwords. A check takes tens of milliseconds, so no network worker calls this.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use argon2::password_hash::SaltString;
use argon2::{Algorithm, Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use blake2::digest::consts::U16;
use blake2::{Blake2b, Digest};
use foldhash::HashMap;
use niobus_codec::Code;
use niobus_codec::fields::Secret;
use parking_lot::Mutex;

use super::failures::Failures;
use super::{Access, Principal};
use crate::refusal::Refusal;

/// A hash that asks for more memory, in KiB, is refused in the settings.
const HASH_MEMORY_KIB_MAX: u32 = 1 << 20;

pub(crate) struct Gate {
    access: Mutex<Arc<Access>>,
    /// Held through a check, so that hashing takes one core and its memory once.
    memory: Mutex<Memory>,
    /// Random, so that what is remembered of a password is of no use outside this process.
    key: Secret,
}

#[derive(Default)]
struct Memory {
    /// By user, a digest of the hash and the password that last fitted it. A thousand clients that
    /// return at once then cost one check.
    verified: HashMap<String, Secret>,
    failures: Failures,
}

impl Gate {
    pub(crate) fn new(access: Arc<Access>, key: Secret) -> Gate {
        Gate { access: Mutex::new(access), memory: Mutex::default(), key }
    }

    pub(crate) fn access(&self) -> Arc<Access> {
        self.access.lock().clone()
    }

    pub(crate) fn set_access(&self, access: Arc<Access>) {
        *self.access.lock() = access;
    }

    /// An unknown user gets the same answer as a wrong password, after the same work.
    pub(crate) fn check(
        &self,
        user: &str,
        password: &str,
        from: IpAddr,
    ) -> Result<Arc<Principal>, Refusal> {
        let access = self.access();
        if access.is_open() {
            return Ok(Principal::anonymous());
        }
        let mut memory = self.memory.lock();
        if !memory.failures.allow(from, user, Instant::now()) {
            return Err(Refusal::new(
                Code::Overloaded,
                "too many failed logins from here: try again shortly",
            ));
        }
        self.identify(&access, &mut memory, user, password).ok_or_else(|| {
            memory.failures.add(from, user, Instant::now());
            Refusal::new(Code::BadCredentials, "the user or the password is wrong")
        })
    }

    fn identify(
        &self,
        access: &Access,
        memory: &mut Memory,
        name: &str,
        password: &str,
    ) -> Option<Arc<Principal>> {
        let Some(user) = access.users.get(name) else {
            if let Some(other) = access.users.values().next() {
                std::hint::black_box(fits(password, &other.password_hash.0));
            }
            let permissions = (access.authenticator.as_ref()?.0)(name, password)?;
            return Some(Arc::new(Principal { user: name.into(), permissions, proof: None }));
        };
        let hash = &user.password_hash.0;
        let attempt = digest(&self.key, format!("{hash}\n{password}").as_bytes());
        if memory.verified.get(name) != Some(&attempt) && !fits(password, hash) {
            return None;
        }
        memory.verified.retain(|known, _| access.users.contains_key(known));
        memory.verified.insert(name.into(), attempt);
        Some(user.principal(name))
    }
}

/// An Argon2id hash with a random salt, in the usual text form.
pub(crate) fn hash_password(password: &str) -> Result<String, String> {
    let mut salt = [0; 16];
    getrandom::fill(&mut salt).map_err(|error| error.to_string())?;
    let salt = SaltString::encode_b64(&salt).map_err(|error| error.to_string())?;
    let hash = Argon2::default().hash_password(password.as_bytes(), &salt);
    hash.map(|hash| hash.to_string()).map_err(|error| error.to_string())
}

pub(super) fn check_hash(hash: &str) -> Result<(), String> {
    let is_argon2 = |hash: &PasswordHash<'_>| {
        Algorithm::try_from(hash.algorithm).is_ok() && hash.hash.is_some()
    };
    let params = PasswordHash::new(hash)
        .ok()
        .filter(is_argon2)
        .and_then(|hash| Params::try_from(&hash).ok());
    let cause = match params {
        Some(params) if params.m_cost() <= HASH_MEMORY_KIB_MAX => return Ok(()),
        Some(_) => "this hash takes too much memory to check",
        None => "this is not an Argon2 hash",
    };
    Err(format!("{cause}: make one with `niobus passwd`"))
}

pub(super) fn digest(key: &Secret, bytes: &[u8]) -> Secret {
    Secret(Blake2b::<U16>::new().chain_update(key.0).chain_update(bytes).finalize().into())
}

fn fits(password: &str, hash: &str) -> bool {
    PasswordHash::new(hash)
        .is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
}
