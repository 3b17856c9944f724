//! How clients fare when things go wrong.
