"""Words that cells hold: names of stars and of spectrographs, and verdicts on rows."""

import re
import unicodedata
from collections.abc import Collection

CATALOGUES = (
    "hd|hde|hip|hr|gj|gl|gliese|bd|cd|cpd|sao|tyc|lhs|ltt|nltt|lp|tic|toi|kic|koi|epic|kepler|k2"
    "|corot|wasp|hatp|hats|kelt|ngts|xo|tres|qatar|ogle|2mass|gaiadr[23]|karmn|ross|wolf"
)
_DESIGNATION = re.compile(
    rf"({CATALOGUES})j?[-+]?\d[-+.\d]*[a-cns]{{0,2}}|j\d{{4,}}[-+.\d]+[a-cns]?|(ngc|ic)\d+\D+\d+"
    r"|(\d+|(alf|alp|bet|gam|del|eps|zet|eta|the|iot|kap|lam|[mn]u|[xp]i|omi|rho|sig|tau|ups|[pc][hs]i)"
    r"[a-z]{0,4}\d?)(and|aqr|aql|ari|boo|cas|cen|cep|cet|cnc|crb|cyg|dra|eri|gem|her"
    r"|hya|leo|lyn|men|oph|ori|pav|peg|pic|tau|uma|umi|vir|ara)[a-z]{0,9}|(proxima|barnard|kapteyn|teegarden)[a-z]*"
)
_SPECTROGRAPH = re.compile(
    r"(?<![a-z])(harps|harpn|hires|ucles|coralie|[eé]lodie|sophie|espresso|carm(enes)?|feros|pfs|apf"
    r"|neid|expres|hpf|kpf|maroon|spirou|nirps|ird|hds|hides|hrs|uves|fies|tres|chiron|mike|ces"
    r"|hamilton|levy|tull|boes|sarg|giano|minerva|nres|paras|fideos|cafe|hermes|songs?|coravel|afoe"
    r"|keck|lick|aat|het|hjst?|mcd(onald)?|magellan|subaru|oao|tng|ohp|vlt|tls)(?:n|pre|post)?(?![a-z])"
)
GOOD_WORDS = re.compile(r"ok(ay)?|good|fine|pass(ed)?|valid|keep|kept|used?|accept(ed)?|clean")
BAD_WORDS = re.compile(
    r"bad|poor|fail(ed)?|invalid|reject(ed)?|outlier|exclude?d?|discard(ed)?|drop(ped)?|omit(ted)?"
    r"|ignored?|suspect|unused|flagged|clipped|nok"
)


def normalize_star_name(name: str) -> str:
    """The same for HD 1234, hd_1234 and HD001234, but not for BD+20 1 and BD-20 1."""
    name = unicodedata.normalize("NFKC", name[:200]).casefold()
    name = re.sub(r"(?<![\d.])0+(?=\d)", "", name)
    name = re.sub(r"(?<=\d)[\s_]+(?=\d)", ".", name)
    return re.sub(r"(?<![\dd])-|(?<=hd)-|[^\w.+-]|_|\.(?!\d)", "", name)


def are_stars(names: Collection[str]) -> bool:
    """Whether most are designations, such as HD 10700 or tau Cet."""
    return 2 * sum(bool(_DESIGNATION.fullmatch(normalize_star_name(name))) for name in names) > len(
        names
    )


def are_spectrographs(names: Collection[str]) -> bool:
    """Whether most are names of spectrographs or their telescopes, and no file names."""
    known = (len(name) <= 30 and _SPECTROGRAPH.search(name.lower()) for name in names)
    return 2 * sum(map(bool, known)) >= len(names) > 0


def are_quality_labels(kinds: Collection[str]) -> bool:
    words = {kind.lower() for kind in kinds}
    return words <= {"true", "false", "yes", "no"} or any(
        GOOD_WORDS.fullmatch(word) or BAD_WORDS.fullmatch(word) for word in words
    )
