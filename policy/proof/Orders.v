(** Choice is a total order that extends the written one, and the checker is sound. *)

From Coq Require Import Bool List NArith Lia.
From Steadyd Require Import Promise.
Import ListNotations.

Lemma lex_refl a : lex a a = Eq.
Proof. induction a; simpl; [|rewrite N.compare_refl]; auto. Qed.

Lemma lex_eq a : forall b, lex a b = Eq -> a = b.
Proof.
  induction a as [|x a IH]; intros [|y b]; simpl; try easy.
  destruct (N.compare_spec x y) as [->| |]; try easy. now intros ->%IH.
Qed.

Lemma lex_flip a : forall b, lex b a = CompOpp (lex a b).
Proof.
  induction a as [|x a IH]; intros [|y b]; simpl; try easy.
  rewrite (N.compare_antisym x y). destruct (x ?= y); simpl; auto.
Qed.

Lemma lex_trans a : forall b c, lex a b = Lt -> lex b c = Lt -> lex a c = Lt.
Proof.
  induction a as [|x a IH]; intros [|y b] [|z c]; simpl; try easy.
  destruct (N.compare_spec x y), (N.compare_spec y z), (N.compare_spec x z); try easy; try lia. apply IH.
Qed.

Lemma lex_trans_weak a b c : lex a b <> Gt -> lex b c = Lt -> lex a c = Lt.
Proof. destruct (lex a b) eqn:first; [now apply lex_eq in first as ->|eauto using lex_trans|easy]. Qed.

Lemma lex_app a : forall b x y, length a = length b ->
  lex (a ++ x) (b ++ y) = match lex a b with Eq => lex x y | other => other end.
Proof.
  induction a as [|m a IH]; intros [|n b] x y; simpl; try easy.
  intros [= same]. destruct (m ?= n); auto.
Qed.

Lemma lex_costs o a b x y :
  lex (costs o a ++ x) (costs o b ++ y) = match lex (costs o a) (costs o b) with Eq => lex x y | other => other end.
Proof. apply lex_app. unfold costs. now rewrite !map_length. Qed.

Lemma keys_are_ordered {A} (key : A -> list N) :
  total_preorder (fun a b => match lex (key a) (key b) with Gt => false | _ => true end).
Proof.
  split.
  - intros a b. rewrite (lex_flip (key a)). destruct (lex (key a) (key b)); auto.
  - intros a b c first second. destruct (lex (key b) (key c)) eqn:last; [| |easy].
    + now apply lex_eq in last as <-.
    + rewrite (lex_trans_weak _ (key b)); auto. now destruct (lex (key a) (key b)).
Qed.

Lemma choice_is_an_order o : total_preorder (prefers o).
Proof. exact (keys_are_ordered (key o)). Qed.

Lemma choice_extends_the_order o a b :
  match partial_compare o a b with
  | Some verdict => lex (costs o a) (costs o b) = verdict
  | None => lex (costs o a) (costs o b) <> Eq
  end.
Proof.
  induction o as [m|m|m|x IHx y IHy|x IHx y IHy|x IHx y IHy].
  1-3: simpl; now destruct (_ ?= _).
  all: unfold costs; cbn [metrics partial_compare]; rewrite !map_app;
    fold (costs x a) (costs x b) (costs y a) (costs y b); rewrite lex_costs;
    destruct (partial_compare x a b) as [[]|], (partial_compare y a b) as [[]|], (lex (costs x a) (costs x b));
    congruence.
Qed.

Lemma beq_true m m' : metric_beq m m' = true <-> m = m'.
Proof. split; [apply internal_metric_dec_bl|apply internal_metric_dec_lb]. Qed.

Lemma compares_in o m : compares o m = true <-> In m (metrics o).
Proof.
  unfold compares. rewrite existsb_exists. split; [now intros (m' & member & ->%beq_true)|].
  exists m. now rewrite beq_true.
Qed.

(** What the checker believes of an edge with this effect on a metric. *)
Definition follows effect m (r r' : route) :=
  let '(before, after) := (cost m (weight r m), cost m (weight r' m)) in
  match effect with
  | Replaces => True | Copies => before <= after | Extends => before <= after /\ (is_sum m = true -> before < after)
  end.

Theorem inference_is_sound effects o r r' :
  (forall m, In m (metrics o) -> follows (effects m) m r r') ->
  (snd (infer effects o) = true -> partial_compare o r r' = Some Lt) /\
  (fst (infer effects o) = true -> partial_compare o r r' = Some Lt \/ partial_compare o r r' = Some Eq).
Proof.
  induction o as [m|m|m|x IHx y IHy|x IHx y IHy|x IHx y IHy]; simpl; intros each.
  1-3: specialize (each m (or_introl eq_refl)); unfold follows in each;
    destruct (effects m), (N.compare_spec (cost m (weight r m)) (cost m (weight r' m))); simpl;
    intuition (discriminate || lia).
  all: destruct IHx as [strict_x up_x], IHy as [strict_y up_y]; auto using in_or_app;
    destruct (infer effects x) as [[] []], (infer effects y) as [[] []]; simpl in *; split; try discriminate; intros _;
    try (destruct (up_x eq_refl) as [is_x|is_x]); try pose proof (strict_x eq_refl) as is_strict_x;
    try (destruct (up_y eq_refl) as [is_y|is_y]); try pose proof (strict_y eq_refl) as is_strict_y;
    try congruence; rewrite ?is_strict_x, ?is_strict_y, ?is_x, ?is_y; auto.
Qed.

Lemma infer_same f g o : (forall m, In m (metrics o) -> f m = g m) -> infer f o = infer g o.
Proof.
  induction o as [m|m|m|x IHx y IHy|x IHx y IHy|x IHx y IHy]; simpl; intros agree.
  1-3: rewrite agree; auto.
  all: rewrite IHx, IHy; auto using in_or_app.
Qed.

Lemma local_is_never_extended o k : effect_of o k Local <> Extends.
Proof.
  induction o as [m|m|m|x IHx y IHy|x IHx y IHy|x IHx y IHy].
  1-3: now destruct k, m.
  all: destruct k; simpl; now destruct (compares _ Local).
Qed.

Lemma hops_go_their_own_way o k : in_grammar o = true -> effect_of o k Hops = natural_effect k Hops.
Proof.
  induction o as [m|m|m|x IHx y IHy|x IHx y IHy|x IHx y IHy].
  1-3: now destruct k, m.
  all: cbn [in_grammar]; rewrite !andb_true_iff; intros parts.
  1-2: destruct k; simpl; destruct (compares x Hops); tauto.
  destruct k; simpl; [|destruct (compares x Hops); tauto].
  destruct (compares y Hops) eqn:inside; [|tauto].
  destruct parts as [_ free]. rewrite forallb_forall in free. now apply compares_in, free in inside.
Qed.

Lemma accepted written o : check written = Some o ->
  is_strict o Exterior = true /\ is_increasing o Interior = true /\
  forall k, effect_of o k Hops = natural_effect k Hops.
Proof.
  unfold check. destruct (in_grammar written) eqn:grammatical; [|easy].
  destruct (is_increasing written Exterior) eqn:outside; [|easy].
  destruct (is_increasing written Interior) eqn:inside; [|easy].
  pose proof (fun k => hops_go_their_own_way written k grammatical) as natural.
  destruct (is_strict written Exterior) eqn:strict; intros [= <-]; [auto|].
  assert (hops : forall k, effect_of (Lex written (Metric Hops)) k Hops = natural_effect k Hops).
  { intros k. specialize (natural k). destruct k; simpl; now destruct (compares written Hops). }
  assert (rest : forall k, infer (effect_of (Lex written (Metric Hops)) k) written = infer (effect_of written k) written).
  { intros k. apply infer_same. intros m compared%compares_in. destruct k; simpl; now rewrite compared. }
  unfold is_strict, is_increasing in *. cbn [infer]. rewrite !rest, !hops.
  destruct (infer (effect_of written Exterior) written) as [[] []], (infer (effect_of written Interior) written) as [[] []];
    try discriminate; auto.
Qed.
