//! Declares types by their tags and numbers, and derives how they are written as `fields`.

/// Defines structures whose members are fields, each with its tag.
#[doc(hidden)]
#[macro_export]
macro_rules! structures {
    ($(
        $(#[$meta:meta])*
        $visibility:vis struct $name:ident {
            $($(#[$member_meta:meta])* $tag:literal $member:ident: $kind:ty,)+
        }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, Default, PartialEq)]
        $visibility struct $name {
            $($(#[$member_meta])* $visibility $member: $kind,)+
        }

        impl $crate::fields::Fields for $name {
            fn write_fields(&self, out: &mut Vec<u8>) {
                $($crate::fields::Member::write(&self.$member, $tag, out);)+
            }

            fn read_fields(mut input: &[u8]) -> Result<Self, $crate::fields::Malformed> {
                let mut read = Self::default();
                while let Some((tag, value)) = $crate::fields::next(&mut input)? {
                    match tag {
                        $($tag => $crate::fields::Member::read(&mut read.$member, value)?,)+
                        _ => {}
                    }
                }
                Ok(read)
            }
        }

        impl $crate::fields::Scalar for $name {
            fn put(&self, tag: u8, out: &mut Vec<u8>) {
                let mut nested = Vec::new();
                $crate::fields::Fields::write_fields(self, &mut nested);
                $crate::fields::put(out, tag, &nested);
            }

            fn parse(value: &[u8]) -> Result<Self, $crate::fields::Malformed> {
                $crate::fields::Fields::read_fields(value)
            }
        }
    )*};
}

/// Defines enumerations that are numbers on the wire, and can grow.
#[doc(hidden)]
#[macro_export]
macro_rules! numbered {
    ($(
        $(#[$meta:meta])*
        pub enum $name:ident { $($(#[$variant_meta:meta])* $number:literal $variant:ident,)+ }
    )*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            /// One from a later version of the protocol.
            #[default]
            Unknown = 0,
            $($(#[$variant_meta])* $variant = $number,)+
        }

        impl $crate::fields::Scalar for $name {
            fn put(&self, tag: u8, out: &mut Vec<u8>) {
                $crate::fields::Scalar::put(&(*self as u64), tag, out);
            }

            fn parse(value: &[u8]) -> Result<Self, $crate::fields::Malformed> {
                Ok(match <u64 as $crate::fields::Scalar>::parse(value)? {
                    $($number => $name::$variant,)+
                    _ => $name::Unknown,
                })
            }
        }
    )*};
}

pub(crate) use {numbered, structures};
