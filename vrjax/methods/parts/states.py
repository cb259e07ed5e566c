"""How the state after a step differs from the one before it, which no compiled loop allows."""

import jax

from vrjax._types import AnyState


def difference(before: AnyState, after: AnyState) -> str | None:
    """The first difference of structure, shape or type, in words that name the leaf."""
    old, new = (
        {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
        for leaves in map(jax.tree.leaves_with_path, (before, after))
    )
    if type(before) is not type(after):
        return f"init gives a {type(before).__name__}, and update a {type(after).__name__}"
    if changed := sorted(old.keys() ^ new.keys(), key=len):
        both = [f"{'loses' if name in old else 'gains'} {name}" for name in changed[:2]]
        return f"it {' and '.join(both)}"
    first, second = jax.tree.structure(before), jax.tree.structure(after)
    if len({first, second}) > 1:
        return f"its containers change from {first} to {second}"
    import chex

    for name in old:
        was, now = jax.typeof(old[name]), jax.typeof(new[name])
        try:
            chex.assert_trees_all_equal_shapes(was, now)
            if not was.weak_type:  # A Python number takes the type that the first step gives it.
                chex.assert_trees_all_equal_dtypes(was, now)
        except AssertionError:
            return (
                f"{name} changes from {was.dtype}{list(was.shape)} to {now.dtype}{list(now.shape)}"
            )
    return None
