//! Topics, patterns and names.

const TOPIC_BYTES_MAX: usize = 255;
const NAME_BYTES_MAX: usize = 128;

/// Why a topic, pattern or name is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TopicError {
    #[error("it is empty")]
    Empty,
    #[error("it is longer than {0} bytes")]
    TooLong(usize),
    #[error("it is not UTF-8")]
    NotUtf8,
    #[error("it has an empty token: remove the leading, trailing or doubled dot")]
    EmptyToken,
    #[error("it has white space")]
    WhiteSpace,
    #[error("it has a control character")]
    Control,
    #[error("`*` and `>` are for subscribing: publish to one topic")]
    Wildcard,
    #[error("a wildcard must be a whole token, as in `port.*`")]
    WildcardInToken,
    #[error("`>` must be the last token")]
    RestNotLast,
    #[error("topics that start with `$` are the broker's")]
    Reserved,
}

/// Checks a topic that a client publishes to.
#[inline]
pub fn check_topic(topic: &[u8]) -> Result<(), TopicError> {
    if is_plain_topic(topic) {
        return Ok(());
    }
    let topic = std::str::from_utf8(topic).map_err(|_| TopicError::NotUtf8)?;
    check_tokens(topic)?;
    if topic.contains(['*', '>']) {
        return Err(TopicError::Wildcard);
    }
    if topic.starts_with('$') {
        return Err(TopicError::Reserved);
    }
    Ok(())
}

/// One pass that accepts the usual ASCII topic. Whatever it doubts gets the full check.
#[inline]
fn is_plain_topic(topic: &[u8]) -> bool {
    let mut previous = b'.';
    let mut plain = topic.len() <= TOPIC_BYTES_MAX;
    for &byte in topic {
        plain &= (b'+'..=b'~').contains(&byte) & (byte != b'>');
        plain &= (byte != b'.') | (previous != b'.');
        previous = byte;
    }
    plain && previous != b'.'
}

pub fn check_pattern(pattern: &str) -> Result<(), TopicError> {
    check_tokens(pattern)?;
    let mut tokens = pattern.split('.').peekable();
    while let Some(token) = tokens.next() {
        match token {
            ">" if tokens.peek().is_some() => return Err(TopicError::RestNotLast),
            "*" | ">" => {}
            _ if token.contains(['*', '>']) => return Err(TopicError::WildcardInToken),
            _ => {}
        }
    }
    Ok(())
}

/// Checks the name of a client, group or durable: any short text that prints on one line.
pub fn check_name(name: &str) -> Result<(), TopicError> {
    check_length(name, NAME_BYTES_MAX)?;
    if name.contains(char::is_control) { Err(TopicError::Control) } else { Ok(()) }
}

fn check_length(text: &str, bytes_max: usize) -> Result<(), TopicError> {
    match text.len() {
        0 => Err(TopicError::Empty),
        length if length > bytes_max => Err(TopicError::TooLong(bytes_max)),
        _ => Ok(()),
    }
}

fn check_tokens(text: &str) -> Result<(), TopicError> {
    check_length(text, TOPIC_BYTES_MAX)?;
    if text.contains(char::is_whitespace) {
        Err(TopicError::WhiteSpace)
    } else if text.contains(char::is_control) {
        Err(TopicError::Control)
    } else if text.split('.').any(str::is_empty) {
        Err(TopicError::EmptyToken)
    } else {
        Ok(())
    }
}

/// Whether a checked pattern matches only the topic that it spells.
pub fn is_literal(pattern: &str) -> bool {
    !pattern.contains(['*', '>'])
}

/// Whether a checked pattern matches a checked topic.
pub fn matches(pattern: &str, topic: &str) -> bool {
    if topic.starts_with('$') && pattern.starts_with(['*', '>']) {
        return false;
    }
    let mut tokens = topic.split('.');
    for wanted in pattern.split('.') {
        match (wanted, tokens.next()) {
            (">", Some(_)) => return true,
            (_, Some(token)) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}
