//! LIKE. Each piece between two `%` is taken at its first fit, so there is no backtracking, and
//! the time is at worst the product of the two lengths.

const PATTERN_CHARS_MAX: usize = 1024;

/// `None` stands for `_`.
type Piece = Vec<Option<char>>;

#[derive(Clone, Debug)]
pub(in crate::routing) struct Like {
    start: Piece,
    /// Each follows a `%`.
    later: Vec<Piece>,
}

impl Like {
    pub(super) fn new(pattern: &str, escape: Option<char>) -> Result<Like, String> {
        if pattern.chars().count() > PATTERN_CHARS_MAX {
            return Err(format!("a pattern has at most {PATTERN_CHARS_MAX} characters"));
        }
        let mut like = Like { start: Piece::new(), later: Vec::new() };
        let mut characters = pattern.chars();
        while let Some(character) = characters.next() {
            let wanted = match character {
                _ if Some(character) == escape => {
                    Some(characters.next().ok_or("the pattern ends in its escape character")?)
                }
                '%' => {
                    like.later.push(Piece::new());
                    continue;
                }
                '_' => None,
                _ => Some(character),
            };
            like.later.last_mut().unwrap_or(&mut like.start).push(wanted);
        }
        Ok(like)
    }

    /// What every match starts with.
    pub(in crate::routing) fn prefix(&self) -> String {
        self.start.iter().map_while(|wanted| *wanted).collect()
    }

    pub(super) fn matches(&self, text: &str) -> bool {
        let Some(mut rest) = after(&self.start, text) else { return false };
        let Some((end, middle)) = self.later.split_last() else { return rest.is_empty() };
        for piece in middle.iter().filter(|piece| !piece.is_empty()) {
            match rest.char_indices().find_map(|(at, _)| after(piece, &rest[at..])) {
                Some(later) => rest = later,
                None => return false,
            }
        }
        let mut backwards = rest.chars().rev();
        end.iter().rev().all(|wanted| fits(*wanted, backwards.next()))
    }
}

/// The rest of a `text` that starts with `piece`.
fn after<'a>(piece: &Piece, text: &'a str) -> Option<&'a str> {
    let mut characters = text.chars();
    piece.iter().all(|wanted| fits(*wanted, characters.next())).then_some(characters.as_str())
}

fn fits(wanted: Option<char>, found: Option<char>) -> bool {
    found.is_some() && (wanted.is_none() || wanted == found)
}
