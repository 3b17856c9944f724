//! From tokens to a tree, by recursive descent: one function for each level of precedence.

use super::expr::{Comparison, Constant, Expr, Kind, Operator};
use super::lexer::{self, FilterError, Token};
use super::like::Like;
use crate::key::Key;

/// Of brackets, NOTs and signs inside each other. It bounds every recursion over the tree.
const DEPTH_MAX: usize = 64;

type Parsed<T = Expr> = Result<T, FilterError>;

pub(super) fn parse(text: &str) -> Parsed {
    let mut parser = Parser { text, tokens: lexer::tokens(text)?, next: 0, depth: 0 };
    let root = parser.of_kind(Kind::Condition, Parser::or)?;
    parser.expect(&Token::End, "AND, OR or the end of the filter")?;
    Ok(root)
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<(Token<'a>, usize)>,
    next: usize,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn or(&mut self) -> Parsed {
        self.chain("OR", Parser::and, Expr::Or)
    }

    fn and(&mut self) -> Parsed {
        self.chain("AND", Parser::not, Expr::And)
    }

    fn chain(
        &mut self,
        word: &'static str,
        term: fn(&mut Self) -> Parsed,
        join: fn(Box<[Expr]>) -> Expr,
    ) -> Parsed {
        let (start, first) = (self.next, term(self)?);
        if self.peek() != &Token::Keyword(word) {
            return Ok(first);
        }
        let mut terms = vec![self.checked(Kind::Condition, first, start)?];
        while self.skip_word(word) {
            terms.push(self.of_kind(Kind::Condition, term)?);
        }
        Ok(join(terms.into()))
    }

    fn not(&mut self) -> Parsed {
        if !self.skip_word("NOT") {
            return self.predicate();
        }
        self.nested(|parser| parser.of_kind(Kind::Condition, Parser::not))
            .map(|inner| Expr::Not(inner.into()))
    }

    fn predicate(&mut self) -> Parsed {
        let (start, left) = (self.next, self.sum()?);
        if let Token::Comparison(comparison) = *self.peek() {
            self.next += 1;
            return self.comparison(left, start, comparison);
        }
        let is = self.skip_word("IS");
        let negated = self.skip_word("NOT");
        let positive = if is {
            self.expect(&Token::Keyword("NULL"), "NULL")?;
            Expr::IsNull(left.into())
        } else if self.skip_word("BETWEEN") {
            let (value, low) = (
                self.checked(Kind::Number, left, start)?,
                self.of_kind(Kind::Number, Parser::sum)?,
            );
            self.expect(&Token::Keyword("AND"), "AND and the upper bound")?;
            let high = self.of_kind(Kind::Number, Parser::sum)?;
            return Ok(Expr::Between { negated, value_low_high: [value, low, high].into() });
        } else if self.skip_word("IN") {
            Expr::In(left.into(), self.list()?.into())
        } else if self.skip_word("LIKE") {
            Expr::Like(self.checked(Kind::Text, left, start)?.into(), self.like()?.into())
        } else if negated {
            return Err(
                self.expected("BETWEEN, IN or LIKE; for a missing property, write IS NOT NULL")
            );
        } else {
            left
        };
        Ok(if negated { Expr::Not(positive.into()) } else { positive })
    }

    fn comparison(&mut self, mut left: Expr, start: usize, comparison: Comparison) -> Parsed {
        let (right_start, mut right) = (self.next, self.sum()?);
        if comparison.orders() {
            left = self.checked(Kind::Number, left, start)?;
            right = self.checked(Kind::Number, right, right_start)?;
        }
        Ok(match (left, right) {
            (Expr::Property(name), Expr::Constant(value)) => Expr::Test(name, comparison, value),
            (Expr::Constant(value), Expr::Property(name)) => {
                Expr::Test(name, comparison.mirrored(), value)
            }
            (left, right) => Expr::Compare(comparison, [left, right].into()),
        })
    }

    fn list(&mut self) -> Parsed<Vec<Constant>> {
        self.expect(&Token::Open, "a list in brackets, such as ('a', 'b')")?;
        let mut items = Vec::new();
        loop {
            let start = self.next;
            match self.signed()? {
                Expr::Constant(
                    item @ (Constant::Str(_) | Constant::Int(_) | Constant::Float(_)),
                ) => items.push(item),
                _ => {
                    return Err(
                        self.error_at(start, "a list holds strings in single quotes, and numbers")
                    );
                }
            }
            if !self.skip(&Token::Comma) {
                return self
                    .expect(&Token::Close, "a comma or the end of the list")
                    .map(|()| items);
            }
        }
    }

    fn like(&mut self) -> Parsed<Like> {
        let (start, pattern) = (self.next, self.string("a pattern in single quotes")?);
        let mut escape = None;
        if self.skip_word("ESCAPE") {
            let (at, given) = (self.next, self.string("one character in single quotes")?);
            escape = Some(
                given
                    .parse()
                    .map_err(|_| self.error_at(at, "ESCAPE takes exactly one character"))?,
            );
        }
        Like::new(&pattern, escape).map_err(|cause| self.error_at(start, cause))
    }

    fn sum(&mut self) -> Parsed {
        self.arithmetic([Operator::Add, Operator::Subtract], Parser::product)
    }

    fn product(&mut self) -> Parsed {
        self.arithmetic([Operator::Multiply, Operator::Divide], Parser::signed)
    }

    fn arithmetic(&mut self, operators: [Operator; 2], operand: fn(&mut Self) -> Parsed) -> Parsed {
        let (start, first, mut rest) = (self.next, operand(self)?, Vec::new());
        while let Some(operator) =
            operators.into_iter().find(|operator| self.skip(&Token::Operator(*operator)))
        {
            rest.push((operator, self.of_kind(Kind::Number, operand)?));
        }
        if rest.is_empty() {
            return Ok(first);
        }
        Ok(Expr::Arithmetic(self.checked(Kind::Number, first, start)?.into(), rest.into()))
    }

    fn signed(&mut self) -> Parsed {
        let operand = |parser: &mut Self| parser.of_kind(Kind::Number, Parser::signed);
        if self.skip(&Token::Operator(Operator::Add)) {
            return self.nested(operand);
        }
        if !self.skip(&Token::Operator(Operator::Subtract)) {
            return self.primary();
        }
        match *self.peek() {
            Token::Int(value) => self.int(-value),
            Token::Float(value) => Ok(self.constant(Constant::Float(-value))),
            _ => self.nested(operand).map(|inner| Expr::Negate(inner.into())),
        }
    }

    fn primary(&mut self) -> Parsed {
        let constant = match self.peek() {
            Token::Open => {
                self.next += 1;
                let inner = self.nested(Parser::or)?;
                return self.expect(&Token::Close, "a closing bracket").map(|()| inner);
            }
            &Token::Name(name) => {
                self.next += 1;
                return Ok(Expr::Property(Key::new(name.as_bytes())));
            }
            &Token::Int(value) => return self.int(value),
            &Token::Float(value) => Constant::Float(value),
            Token::Str(value) => Constant::Str(value.as_str().into()),
            Token::Keyword("TRUE") => Constant::Bool(true),
            Token::Keyword("FALSE") => Constant::Bool(false),
            Token::Keyword("NULL") => Constant::Null,
            _ => return Err(self.expected("a property or a value")),
        };
        Ok(self.constant(constant))
    }

    fn int(&mut self, value: i128) -> Parsed {
        let value = value
            .try_into()
            .map_err(|_| self.error_at(self.next, "this does not fit 64 bits: add .0"))?;
        Ok(self.constant(Constant::Int(value)))
    }

    fn constant(&mut self, constant: Constant) -> Expr {
        self.next += 1;
        Expr::Constant(constant)
    }

    fn string(&mut self, what: &str) -> Parsed<String> {
        let Token::Str(value) = self.peek().clone() else { return Err(self.expected(what)) };
        self.next += 1;
        Ok(value)
    }

    fn nested(&mut self, inner: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        if self.depth == DEPTH_MAX {
            return Err(
                self.error_at(self.next, format!("it is nested more than {DEPTH_MAX} deep"))
            );
        }
        self.depth += 1;
        let parsed = inner(self);
        self.depth -= 1;
        parsed
    }

    fn of_kind(&mut self, kind: Kind, parse: fn(&mut Self) -> Parsed) -> Parsed {
        let (start, parsed) = (self.next, parse(self)?);
        self.checked(kind, parsed, start)
    }

    fn checked(&self, wanted: Kind, expr: Expr, start: usize) -> Parsed {
        match expr.kind().filter(|kind| *kind != wanted) {
            Some(found) => Err(self.error_at(
                start,
                format!("{} is needed here, not {}", wanted.name(), found.name()),
            )),
            None => Ok(expr),
        }
    }

    fn peek(&self) -> &Token<'a> {
        self.tokens.get(self.next).map_or(&Token::End, |(token, _)| token)
    }

    fn skip(&mut self, token: &Token<'_>) -> bool {
        let found = self.peek() == token;
        self.next += usize::from(found);
        found
    }

    fn skip_word(&mut self, word: &'static str) -> bool {
        self.skip(&Token::Keyword(word))
    }

    fn expect(&mut self, token: &Token<'_>, what: &str) -> Parsed<()> {
        if self.skip(token) { Ok(()) } else { Err(self.expected(what)) }
    }

    fn expected(&self, what: &str) -> FilterError {
        self.error_at(self.next, format!("expected {what}"))
    }

    fn error_at(&self, token: usize, cause: impl Into<String>) -> FilterError {
        FilterError::at(
            self.text,
            self.tokens.get(token).map_or(self.text.len(), |(_, offset)| *offset),
            cause,
        )
    }
}
